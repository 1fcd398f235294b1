//! The presets, as options name them.

use aot_wire::params::Params;
use serde::Serialize;

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    Demo,
    Standard,
    Light,
}

impl Preset {
    pub fn params(self) -> Params {
        match self {
            Self::Demo => Params::DEMO,
            Self::Standard => Params::STANDARD,
            Self::Light => Params::LIGHT,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Demo => "demo",
            Self::Standard => "standard",
            Self::Light => "light",
        }
    }
}
