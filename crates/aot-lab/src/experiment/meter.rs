//! What clients move and boards store, scaled to a day.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use aot_mixnet::disk::Disk;
use aot_pir::Format;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::directory::Role;
use aot_wire::message::{QUERIES_PER_KEY, Route};

use crate::sim::line::{HTTP_BYTES, framed};
use crate::sim::{HOUR, Host, Party, World};
use crate::stats::mean;

pub struct Meter(Rc<RefCell<BTreeMap<usize, Counts>>>);

/// One user's, since the start.
#[derive(Clone, Copy, Default)]
struct Counts {
    upload_bytes: u64,
    keys: u64,
    transfers: u64,
}

pub struct Reading {
    at: Millis,
    /// With all the bytes on each user's line.
    users: Vec<(u64, Counts)>,
    /// The mean over the boards.
    disk_bytes: f64,
}

pub struct Daily {
    /// For each user, with keys.
    pub clients: Vec<f64>,
    /// The mean over the users.
    pub keys: f64,
    pub board: f64,
}

impl Meter {
    /// Takes the world's interposer. It must be there before the users, to see their first keys go up.
    pub fn attach(world: &mut World) -> Self {
        let counts = Rc::new(RefCell::new(BTreeMap::<usize, Counts>::new()));
        let sink = counts.clone();
        world.interpose(move |visit| {
            let reply = visit.serve()?;
            let Party::User(user) = visit.from else { return Ok(reply) };
            let mut all = sink.borrow_mut();
            let counts = all.entry(user).or_default();
            counts.transfers += u64::from(visit.route == Route::Transfer);
            if visit.route == Route::KeyPiece {
                counts.upload_bytes += framed(HTTP_BYTES + visit.body.len()) + framed(reply.len());
                counts.keys += u64::from(
                    u32::decode(&reply).is_ok_and(|held| held as usize == Format::Short.key_bytes()),
                );
            }
            Ok(reply)
        });
        Self(counts)
    }

    pub fn read(&self, world: &World) -> io::Result<Reading> {
        let counts = |user: usize| self.0.borrow().get(&user).copied().unwrap_or_default();
        let users = world.users.iter().enumerate().map(|(index, user)| (user.wire_bytes, counts(index)));
        let boards = world.hosts.iter().filter(|host| host.descriptor.role == Role::Board);
        let disks: Vec<f64> = boards.map(disk_bytes).collect::<io::Result<_>>()?;
        Ok(Reading { at: world.now(), users: users.collect(), disk_bytes: mean(&disks) })
    }
}

fn disk_bytes(host: &Host) -> io::Result<f64> {
    host.disk.list()?.iter().map(|name| Ok(host.disk.open(name)?.size()? as f64)).sum()
}

impl Reading {
    /// A key lasts most of a day, so a short run sees too few uploads or too many. Those that it saw are
    /// taken out, and each transfer is charged its share of one.
    pub fn daily_since(&self, earlier: &Self) -> Daily {
        let days = (self.at - earlier.at) as f64 / (24 * HOUR) as f64;
        let total = |count: fn(&Counts) -> u64| {
            self.users.iter().map(|(_, counts)| count(counts)).sum::<u64>() as f64
        };
        let key_bytes = total(|counts| counts.upload_bytes) / total(|counts| counts.keys);
        let (mut clients, mut keys) = (Vec::new(), Vec::new());
        for ((bytes, counts), (bytes_before, before)) in self.users.iter().zip(&earlier.users) {
            let without_keys =
                (bytes - bytes_before) as f64 - (counts.upload_bytes - before.upload_bytes) as f64;
            let share = (counts.transfers - before.transfers) as f64 / f64::from(QUERIES_PER_KEY) * key_bytes;
            clients.push((without_keys + share) / days);
            keys.push(share / days);
        }
        Daily { clients, keys: mean(&keys), board: (self.disk_bytes - earlier.disk_bytes) / days }
    }
}
