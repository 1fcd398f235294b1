//! The paper's formulas that more than one command sets beside our figures.

use aot_wire::params::{Params, Shape};

/// λβ1Q1Q2/2.
pub fn sender_set(params: &Params, shape: Shape) -> f64 {
    f64::from(params.mixing_depth * params.container_size) * (shape.entries * shape.mixes) as f64 / 2.0
}

/// τ + Q2·τ/(2λ), with the τ of a round.
pub fn publication_bound_s(params: &Params, shape: Shape) -> f64 {
    let hold = f64::from(params.round_params(shape.boards).round_hold_ms) / 1000.0;
    hold + shape.mixes as f64 * hold / (2.0 * f64::from(params.mixing_depth))
}
