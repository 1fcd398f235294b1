//! What the node's and the client's runtimes share: links, the clock and files.
//!
//! This crate is a part of AOT with no stable interface of its own.
#![forbid(unsafe_code)]

pub mod clock;
mod counted;
mod dial;
pub mod files;
mod links;
mod patience;
mod proxy;
#[cfg_attr(unix, path = "system/unix.rs")]
#[cfg_attr(windows, path = "system/windows.rs")]
pub mod system;
pub mod tls;

pub use links::{LinkError, Links};
pub use proxy::{Proxy, ProxyError, unused_proxy_warning};

/// Locks a mutex whose data no panic can leave half-changed.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
