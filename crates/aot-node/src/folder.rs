//! A node's folder: its configuration, its key and its descriptor.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use aot_net::files;
use aot_wire::crypto::{Secret, SystemRandom};
use aot_wire::directory::{Descriptor, Role};
use aot_wire::keys::{NodeKeys, NodeSeed};
use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::Config;

const CONFIG_FILE: &str = "node.toml";
const MAX_TEXT_BYTES: usize = 64 * 1024;
const DESCRIPTOR_VERSION: u32 = 1;

pub struct NodeFolder {
    pub path: PathBuf,
    pub config: Config,
    pub keys: Arc<NodeKeys>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptorFile {
    version: u32,
    node: Descriptor,
}

impl NodeFolder {
    /// Makes a new key on this machine. Nothing that exists is overwritten.
    pub fn create(path: &Path, name: &str, role: Role, address: &str, listen: &[SocketAddr]) -> Result<Self> {
        let seed = NodeSeed::random(&mut SystemRandom);
        NodeKeys::new(&seed).describe(name, role, address).check()?;
        files::ensure_unused(path)?;
        files::create_private_dir(path)?;
        write_seed(&path.join("node.key"), "node", &seed)?;
        files::create_public(
            &path.join(CONFIG_FILE),
            Config::template(name, role, address, listen).as_bytes(),
        )?;
        let folder = Self::load(path)?;
        files::create_public(&path.join("descriptor.json"), folder.descriptor_json()?.as_bytes())?;
        Ok(folder)
    }

    /// `path` is the folder, or a configuration file in it.
    pub fn load(path: &Path) -> Result<Self> {
        let (folder, file) = match path.parent().filter(|_| path.is_file()) {
            Some(parent) => (parent, path.to_path_buf()),
            None => (path, path.join(CONFIG_FILE)),
        };
        anyhow::ensure!(
            file.exists(),
            "{} has no {CONFIG_FILE}; name a folder made by `aot net init` or `aot node init`",
            path.display()
        );
        let config = Config::parse(&files::read_text(&file, MAX_TEXT_BYTES)?)
            .map_err(|cause| files::invalid(&file, cause))?;
        let keys = Arc::new(NodeKeys::new(&read_seed(&folder.join(&config.key), "node")?));
        Ok(Self { path: folder.into(), config, keys })
    }

    pub fn is_one(path: &Path) -> bool {
        path.join(CONFIG_FILE).is_file()
    }

    pub fn directory_path(&self) -> PathBuf {
        self.path.join(&self.config.directory)
    }

    pub fn descriptor(&self) -> Descriptor {
        self.keys.describe(&self.config.name, self.config.role, &self.config.address)
    }

    /// All that the operator hands to the authorities.
    pub fn descriptor_json(&self) -> Result<String> {
        let node = self.descriptor();
        node.check()?;
        Ok(serde_json::to_string_pretty(&DescriptorFile { version: DESCRIPTOR_VERSION, node })? + "\n")
    }
}

pub fn read_descriptor(path: &Path) -> Result<Descriptor> {
    let context = || format!("{} is not a usable descriptor", path.display());
    let file: DescriptorFile =
        serde_json::from_str(&files::read_text(path, MAX_TEXT_BYTES)?).with_context(context)?;
    anyhow::ensure!(
        file.version == DESCRIPTOR_VERSION,
        "{}: this release does not know version {}; upgrade aot",
        context(),
        file.version
    );
    file.node.check().with_context(context)?;
    Ok(file.node)
}

fn seed_prefix(kind: &str) -> String {
    format!("aot-{kind}-secret-1:")
}

pub fn write_seed(path: &Path, kind: &str, seed: &impl Secret<32>) -> Result<()> {
    let digits = Zeroizing::new(HEXLOWER_PERMISSIVE.encode(seed.expose()));
    Ok(files::create_private(
        path,
        &Zeroizing::new([seed_prefix(kind).as_bytes(), digits.as_bytes(), b"\n"].concat()),
    )?)
}

pub fn read_seed<T: Secret<32>>(path: &Path, kind: &str) -> Result<T> {
    let text = Zeroizing::new(files::read_text(path, MAX_TEXT_BYTES)?);
    let digits = text.trim().strip_prefix(&seed_prefix(kind));
    let bytes =
        digits.and_then(|digits| HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok()).map(Zeroizing::new);
    let seed = bytes.and_then(|bytes| bytes[..].try_into().ok()).map(T::new);
    seed.with_context(|| format!("{} is not a whole {kind} key; restore it from your backup", path.display()))
}
