//! `aot plan`: from wishes to parameters, and from parameters to what a network costs.

mod command;
mod costs;
mod figures;
mod flow;
mod search;
mod storage;

pub use command::PlanArgs;
pub use costs::Costs;
pub use figures::{Level, Plan};
pub use flow::Flow;
pub use search::Wishes;
pub use storage::Storage;

const DAY_S: f64 = 86_400.0;

fn seconds(millis: u32) -> f64 {
    f64::from(millis) / 1000.0
}
