#![allow(dead_code, reason = "each test file uses its own part")]

pub mod socks;

use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const NODES: [&str; 9] =
    ["entry-1", "entry-2", "mix-1", "mix-2", "board-1", "board-2", "board-3", "board-4", "board-5"];

/// Two pixels wide and one high, with a comment.
pub const PHOTO: &[u8] =
    b"GIF89a\x02\0\x01\0\x80\0\0\xff\0\0\0\0\xff!\xfe\x07at home\0,\0\0\0\0\x02\0\x01\0\0\x02\x02\x44\x0a\0;";

/// A folder in which `aot` is run as a user would.
pub struct Place(TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// Killed when dropped.
pub struct Background {
    child: Child,
    log: PathBuf,
}

/// Consecutive free ports, below those that the system hands out by itself.
pub fn free_ports(count: u16) -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let candidate =
        || 10_000 + (std::process::id() % 100) as u16 * 200 + NEXT.fetch_add(count, Ordering::Relaxed) % 2000;
    std::iter::repeat_with(candidate)
        .find(|base| (*base..base + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()))
        .unwrap()
}

/// Only a hang runs into the limit.
#[track_caller]
pub fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        match look() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "it never happened"),
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

impl Place {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a demo network in `net`, not yet running. Returns the first port too.
    pub fn with_network() -> (Self, u16) {
        let (place, base) = (Self::new(), free_ports(10));
        place.ok(&format!("net init net --preset demo --base-port {base}"));
        (place, base)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_aot"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).env("HOME", self.0.path());
        ["AOT_PASSPHRASE", "AOT_NEW_PASSPHRASE", "AOT_PROFILE", "AOT_PROXY"]
            .iter()
            .for_each(|name| _ = command.env_remove(name));
        command
    }

    pub fn finish(mut command: Command, input: &[u8]) -> Outcome {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).ok();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub fn piped(&self, line: &str, input: &[u8]) -> Outcome {
        Self::finish(self.command(line), input)
    }

    pub fn run(&self, line: &str) -> Outcome {
        self.piped(line, &[])
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.code, 0, "{line}: {}", outcome.err);
        outcome.out.trim_end().into()
    }

    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, words: &str) {
        let outcome = self.run(line);
        assert!(outcome.code == code && outcome.err.contains(words), "{line}: {outcome:?}");
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("{line} --json")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn texts(&self, user: &str) -> Vec<String> {
        self.json(&format!("--profile {user} inbox"))
            .iter()
            .filter_map(|message| Some(message["text"].as_str()?.into()))
            .collect()
    }

    pub fn start(&self, line: &str) -> Background {
        self.spawn(self.command(line))
    }

    pub fn spawn(&self, mut command: Command) -> Background {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let log = self.path(format!("{}.log", NEXT.fetch_add(1, Ordering::Relaxed)));
        let file = std::fs::File::create(&log).unwrap();
        Background {
            child: command
                .stdin(Stdio::null())
                .stdout(file.try_clone().unwrap())
                .stderr(file)
                .spawn()
                .unwrap(),
            log,
        }
    }

    pub fn add_user(&self, name: &str) {
        self.ok(&format!("--profile {name} init --network net/network.json --no-passphrase"));
    }

    /// Alice and Bob, who have each other as contacts and have not run yet.
    pub fn add_couple(&self) {
        self.add_user("alice");
        self.add_user("bob");
        self.ok(&format!("--profile bob contact add alice {}", self.ok("--profile alice invite bob")));
    }

    pub fn online(&self, user: &str) -> Background {
        let client = self.start(&format!("--profile {user} run"));
        eventually(|| client.log().contains("Online").then_some(()));
        client
    }

    pub fn wait_until_healthy(&self, node: &str) {
        eventually(|| (self.run(&format!("node health {node}")).code == 0).then_some(()));
    }
}

impl Background {
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM, and returns the exit code.
    pub fn stop(&mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.child.wait().unwrap().code()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
