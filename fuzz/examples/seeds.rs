//! Fills `corpus/` with real traffic, evidence and files from a simulated run.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use aot_fuzz::{DIRECTORY, NAMES, PARAMS, SEED};
use aot_lab::cheat::{Cheat, play};
use aot_lab::sim::{Config, Habits, MINUTE, Party, SECOND, World};
use aot_mixnet::disk::Disk;
use aot_wire::codec::Wire;
use aot_wire::directory::Role;
use aot_wire::message::Route;

fn save(target: &str, bytes: &[u8]) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    let name = u128::from_bytes(&aot_wire::crypto::hash("seed", &[bytes])[..16]).unwrap();
    std::fs::create_dir_all(&folder)
        .and_then(|()| std::fs::write(folder.join(format!("{name:x}")), bytes))
        .unwrap();
}

fn piece(parts: &[&[u8]]) -> Vec<u8> {
    let bytes = parts.concat();
    u16::try_from(bytes.len()).map_or(Vec::new(), |length| [&length.to_be_bytes()[..], &bytes].concat())
}

fn main() {
    let (mut world, log) = (World::new(Config::new(SEED, PARAMS)), Rc::new(RefCell::new(Vec::new())));
    let sink = log.clone();
    world.interpose(move |visit| {
        let reply = visit.serve();
        sink.borrow_mut().push((
            visit.from,
            visit.host,
            visit.route,
            visit.body.clone(),
            reply.clone().unwrap_or_default(),
        ));
        reply
    });
    let user = world.add_user(Habits::default());
    world.run_for(SECOND);
    for name in NAMES {
        let disk = &world.hosts[world.host(name)].disk;
        let file = |name: &String| {
            [piece(&[name.as_bytes()]), piece(&[&disk.read(name).unwrap().unwrap()])].concat()
        };
        save("storage", &disk.list().unwrap().iter().flat_map(file).collect::<Vec<_>>());
    }
    world.run_for(10 * SECOND);

    let (log, mut counts) = (log.take(), BTreeMap::<Route, usize>::new());
    for (.., route, request, reply) in &log {
        if *counts.entry(*route).and_modify(|count| *count += 1).or_default() < 4 {
            [request, reply].into_iter().for_each(|bytes| save("wire", bytes));
        }
    }
    for (level, name) in (0..).zip(NAMES) {
        let requests: Vec<_> = log
            .iter()
            .filter(|(_, host, ..)| *host == world.host(name))
            .map(|(.., route, request, _)| piece(&[&[*route as u8], request]))
            .collect();
        requests.chunks(8).for_each(|run| save("requests", &[vec![level], run.concat()].concat()));
    }
    let replies: Vec<_> = log
        .iter()
        .filter(|(from, ..)| *from == Party::User(user))
        .map(|(.., route, _, reply)| piece(&[&[*route as u8], reply]))
        .collect();
    [8, 16, 32, 48].into_iter().for_each(|count| save("replies", &replies[..count].concat()));

    for (role, cheat) in [Role::Entry, Role::Mix, Role::Board]
        .into_iter()
        .flat_map(|role| Cheat::ALL.map(|cheat| (role, cheat)))
    {
        if let Some(evidence) = cheat
            .is_open_to(role)
            .then(|| play(Config::new(SEED, PARAMS), 1, role, cheat, 1.0, MINUTE).evidence)
            .flatten()
        {
            [evidence.to_file(), evidence.proof.encode()].iter().for_each(|bytes| save("evidence", bytes));
            save("wire", &evidence.proof.encode());
        }
    }
    let invite = world.command(user, |mailbox, now| mailbox.invite("Bob", now)).unwrap();
    let config = "version = 1\nname = \"m\"\nrole = \"mix\"\naddress = \"a:1\"\nlisten = \"[::]:1\"\ndirectory = \"d\"\nkey = \"k\"\ndata = \"d\"\n[limits]\nconnections = 1\n";
    for text in [
        &invite,
        &world.users[user].mailbox().address(),
        &DIRECTORY.to_json(),
        config,
        "socks5h://a:b@[::1]:9050",
        "1.5 hours",
    ] {
        save("text", text.as_bytes());
    }
}
