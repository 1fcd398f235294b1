//! The paper's formulas that more than one command sets beside our figures.

use aot_proto::params::{Params, Shape};

/// λβ1Q1Q2/2.
pub fn sender_set(params: &Params, shape: Shape) -> f64 {
    f64::from(params.mixing_depth * params.container_size) * (shape.entries * shape.mixes) as f64 / 2.0
}
