//! `aot plan`: from wishes to parameters, and from parameters to what a network costs.

mod command;
mod costs;
mod figures;
mod flow;
mod preset;
mod search;
mod storage;
mod text;
mod traffic;

pub use command::PlanArgs;
pub use costs::Costs;
pub use figures::{Level, Plan};
pub use flow::Flow;
pub use preset::Preset;
pub use search::Wishes;
pub use storage::Storage;

const DAY_S: f64 = 86_400.0;

fn seconds(millis: impl Into<u64>) -> f64 {
    millis.into() as f64 / 1000.0
}
