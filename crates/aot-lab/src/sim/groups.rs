//! What simulated users do with groups and channels. Each goes by one name for everybody.

use aot_mailbox::streams::GroupStanding;

use super::{HOUR, World};

impl World {
    /// Makes a group, and runs until all are in it. The members become the admin's contacts first.
    pub fn form_group(&mut self, name: &str, admin: usize, members: &[usize]) -> bool {
        self.command(admin, |mailbox, now| mailbox.create_group(name, &Self::name(admin), now))
            .expect("a new name");
        self.let_in(name, admin, members)
    }

    pub fn let_in(&mut self, name: &str, admin: usize, members: &[usize]) -> bool {
        for &member in members {
            if self.users[admin].mailbox().find(&Self::name(member)).is_err() {
                self.introduce(admin, member);
            }
            self.command(admin, |mailbox, now| mailbox.add_member(name, &Self::name(member), now))
                .expect("room in the group");
        }
        let is_asked = |world: &Self| {
            members.iter().all(|member| !world.users[*member].mailbox().group_requests().is_empty())
        };
        if !self.run_until(2 * HOUR, is_asked) {
            return false;
        }
        for &member in members {
            self.accept_group(member, name);
        }
        self.run_until(2 * HOUR, |world| {
            let rosters = [admin].into_iter().chain(members.iter().copied()).map(|user| {
                let groups = world.users[user].mailbox().groups().into_iter();
                groups
                    .filter(|group| group.name == name && group.standing == GroupStanding::Ready)
                    .map(|group| group.version.0)
                    .next()
            });
            let rosters: Vec<_> = rosters.collect();
            rosters.iter().all(|roster| roster.is_some() && *roster == rosters[0])
        })
    }

    /// Accepts the first invitation, if there is one.
    pub fn accept_group(&mut self, user: usize, name: &str) {
        if let Some(request) = self.users[user].mailbox().group_requests().first() {
            self.command(user, |mailbox, now| {
                mailbox.accept_group(&request.id, name, &Self::name(user), now)
            })
            .expect("a new name");
        }
    }

    /// Makes a channel, and returns its link.
    pub fn open_channel(&mut self, name: &str, author: usize) -> String {
        self.command(author, |mailbox, _| {
            mailbox.create_channel(name).and_then(|_| mailbox.channel_link(name))
        })
        .expect("a new name")
    }

    pub fn follow(&mut self, name: &str, reader: usize, link: &str) {
        self.command(reader, |mailbox, _| mailbox.follow_channel(name, link)).expect("a new channel");
    }

    pub fn post(&mut self, user: usize, name: &str, text: &str) {
        self.command(user, |mailbox, now| mailbox.send(name, None, text.as_bytes(), now))
            .expect("a place to write to");
    }

    /// The complete texts that `user` is shown under `name`, in order.
    pub fn posts(&self, user: usize, name: &str) -> Vec<String> {
        let texts = self.users[user]
            .inbox(name)
            .iter()
            .filter(|message| message.is_complete && message.header.file_name.is_none());
        texts.map(|message| String::from_utf8_lossy(&message.body).into()).collect()
    }
}
