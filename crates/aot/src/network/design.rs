//! Choosing a network's parameters on the command line.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aot_net::files;
use aot_wire::params::{Params, Shape};
use serde::Deserialize;

use crate::exit::bad_input;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Preset {
    /// Quick and wasteful, for trying AOT out
    Demo,
    /// For about 100 users online
    Standard,
}

#[derive(clap::Args)]
pub struct Design {
    /// The parameters to start from [default: standard]
    #[arg(long, conflicts_with = "plan")]
    preset: Option<Preset>,
    /// Take them from the output of `aot plan --json` instead; - reads standard input
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Change one, such as batch_size=48; docs/protocol.md lists them
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    #[arg(skip)]
    read: OnceCell<Plan>,
}

#[derive(Deserialize)]
struct Plan {
    params: Params,
    shape: Shape,
}

impl Design {
    /// Read only once, since it may be a pipe.
    fn plan(&self) -> Result<Option<&Plan>> {
        let Some(path) = &self.plan else { return Ok(None) };
        if let Some(plan) = self.read.get() {
            return Ok(Some(plan));
        }
        let source = if path.as_os_str() == "-" { Path::new("/dev/stdin") } else { path };
        let plan = serde_json::from_str(&files::read_text(source, 1 << 20)?);
        let plan = plan
            .map_err(|cause| files::invalid(path, format!("not the output of `aot plan --json`: {cause}")))?;
        Ok(Some(self.read.get_or_init(|| plan)))
    }

    pub fn planned_shape(&self) -> Result<Shape> {
        Ok(self.plan()?.map(|plan| plan.shape).unwrap_or_default())
    }

    /// `current` holds where nothing else was chosen. What is set by hand is never adjusted.
    pub fn params(&self, current: Option<Params>, shape: Shape) -> Result<Params> {
        let base = match (self.plan()?, self.preset) {
            (Some(plan), _) => plan.params.clone(),
            (_, Some(Preset::Demo)) => Params::DEMO,
            (_, Some(Preset::Standard)) => Params::STANDARD,
            (None, None) => current.unwrap_or(Params::STANDARD),
        };
        let mut fields = serde_json::to_value(base.fitted_to(shape.boards))?;
        for setting in &self.set {
            let (name, value) = setting
                .split_once('=')
                .ok_or_else(|| bad_input(format!("--set takes NAME=VALUE, not {setting:?}")))?;
            let known = fields
                .as_object()
                .map(|fields| fields.keys().cloned().collect::<Vec<_>>().join(", "))
                .unwrap_or_default();
            let field = fields
                .get_mut(name.trim().replace('-', "_"))
                .ok_or_else(|| bad_input(format!("there is no parameter {name:?}; there are {known}")))?;
            *field = value
                .trim()
                .parse::<u32>()
                .map_err(|_| bad_input(format!("{name} takes a whole number, not {value:?}")))?
                .into();
        }
        let params: Params = serde_json::from_value(fields)?;
        params.validate(shape).map_err(bad_input)?;
        Ok(params)
    }
}
