//! Users in pairs who write to each other at random times.

use anyhow::ensure;
use aot_wire::Millis;
use rand::RngExt;
use rand::rngs::StdRng;

use super::seconds;
use crate::sim::{Config, Habits, SECOND, World, stream};

pub struct Crowd {
    pub world: World,
    /// Users below this number have a partner.
    pub paired: usize,
    rng: StdRng,
}

pub fn partner(user: usize) -> usize {
    user ^ 1
}

impl Crowd {
    pub fn gather(config: Config, users: usize, habits: Habits) -> anyhow::Result<Self> {
        let mut crowd = Self::of_strangers(World::new(config), users, habits);
        for user in (0..crowd.paired).step_by(2) {
            crowd.world.introduce(user, partner(user));
        }
        crowd.finish_pairing()?;
        Ok(crowd)
    }

    /// Partners who have yet to be introduced.
    pub fn of_strangers(mut world: World, users: usize, habits: Habits) -> Self {
        for _ in 0..users {
            world.add_user(habits);
        }
        Self { rng: stream(world.config().seed, "crowd", 0), world, paired: users / 2 * 2 }
    }

    pub fn finish_pairing(&mut self) -> anyhow::Result<()> {
        let users = self.world.users.len();
        ensure!(self.world.finish_pairing(), "{users} users could not pair within an hour; try fewer");
        Ok(())
    }

    /// Runs until the logs are as long as a window. Before that, queries are smaller than they usually are.
    pub fn fill_windows(&mut self) {
        let rounds = self.world.directory().rounds();
        let each_round = self.world.config().params.cells_per_board(self.world.users.len());
        self.world.run_for((u64::from(rounds.quota).div_ceil(each_round as u64) + 2) * rounds.length);
    }

    /// One second, in which each user who is online writes with the chance that makes `gap` the mean.
    pub fn chat(&mut self, gap: Millis) {
        for user in 0..self.paired {
            if self.happens_every(gap) && self.world.users[user].courier().is_some() {
                self.world.send(user, partner(user), "hello");
            }
        }
        self.world.run_for(SECOND);
    }

    /// Stops each user with a chance of one half, which is where `come_and_go` settles.
    pub fn send_half_away(&mut self) {
        (0..self.paired).filter(|_| self.rng.random()).for_each(|user| self.world.stop_user(user));
    }

    /// To be called once a second: users leave and return, for stays and absences of `stay` on average.
    pub fn come_and_go(&mut self, stay: Millis) {
        for user in 0..self.paired {
            match (self.happens_every(stay), self.world.users[user].courier()) {
                (true, Some(_)) => self.world.stop_user(user),
                (true, None) => self.world.start_user(user),
                (false, _) => {}
            }
        }
    }

    fn happens_every(&mut self, gap: Millis) -> bool {
        self.rng.random_bool(seconds(gap).recip().min(1.0))
    }

    /// For each message that `user` wrote, when it was sent and when it reached the inbox.
    pub fn deliveries(&self, user: usize) -> impl Iterator<Item = (Millis, Option<Millis>)> {
        let inbox = self.world.users[partner(user)].inbox(&World::name(user));
        self.world.users[user].sent(&World::name(partner(user))).iter().filter_map(move |sent| {
            let received = inbox.iter().find(|received| received.header.id == sent.header.id);
            Some((sent.at?, received.and_then(|received| received.at)))
        })
    }
}
