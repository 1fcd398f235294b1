//! Groups and channels as a caller sees them. They share their names with contacts, and
//! [`Client::send_text`], [`Client::send_file`], [`Client::messages`] and [`Client::mark_read`] take any of them.

use serde::{Deserialize, Serialize};

use crate::{Client, Error};

/// Up to 50 people who all read each message. Each can learn about the others what a contact can.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group {
    /// Stays the same under a new name, and is never another's.
    #[serde(default)]
    pub id: String,
    /// What this user calls it. Those whom its admin invites see the name under which the admin made it.
    pub name: String,
    /// Whether messages can flow.
    pub state: GroupState,
    /// What the members know this user as.
    pub own_name: String,
    /// The contact who is its admin, unless this user is.
    pub admin: Option<String>,
    /// Whether this user is.
    pub is_admin: bool,
    /// How many members it has, this user included.
    pub members: u32,
    /// Whether somebody has signed two things that contradict each other; see [`Member::contradicted`].
    pub disputed: bool,
    /// Messages that have not been marked as read.
    pub unread: u64,
    /// The [`Message::order`](crate::Message::order) of the latest message, or 0.
    pub latest: u64,
    /// The seconds after which new messages disappear, if they do.
    #[serde(default)]
    pub timer: Option<u64>,
}

/// Where a group stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GroupState {
    /// The admin has not let this user in yet, and must be online to. Messages wait.
    Joining,
    /// Messages flow.
    Ready,
    /// The members have changed. Messages wait for the new secret from the admin.
    Changing,
    /// This user was removed, or the admin has left. Only the history remains.
    Ended,
}

/// Someone in a group, or asked into it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The name that they chose. If it could pass for a contact or another member, a mark from their key
    /// follows it, as in `Bob ~1a2b3c4d`.
    pub name: String,
    /// The contact that they are known to be: the admin to a member, and every member to the admin.
    pub contact: Option<String>,
    /// Only the admin sees any but [`MemberState::Member`].
    pub state: MemberState,
    /// Whether they are the admin.
    pub is_admin: bool,
    /// Whether this is the user.
    pub is_you: bool,
    /// Whether they have told members different things under one number.
    pub contradicted: bool,
}

/// How far someone has come into a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberState {
    /// They read and write.
    Member,
    /// They have accepted, and will be in the next roster.
    Joining,
    /// They have been asked.
    Invited,
    /// Their client has not shown that it knows groups. They are asked as soon as it has.
    MustUpgrade,
}

/// A contact's invitation to a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupRequest {
    /// For [`Client::accept_group`] and [`Client::refuse_group`].
    pub id: String,
    /// The contact, who is its admin.
    pub from: String,
    /// What they call the group.
    pub title: String,
    /// What they call themselves in it.
    pub admin_name: String,
    /// When it came.
    pub received_at: u64,
}

/// One author's posts, for anyone who has the link. Readers send nothing, so nobody can find or count them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Channel {
    /// Stays the same under a new name, and is never another's.
    #[serde(default)]
    pub id: String,
    /// What this user calls it.
    pub name: String,
    /// Whether this user can post.
    pub is_author: bool,
    /// Posts that have not been marked as read.
    pub unread: u64,
    /// The [`Message::order`](crate::Message::order) of the latest post, or 0.
    pub latest: u64,
}

/// What a name stands for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Conversation {
    /// A contact.
    Contact(crate::Contact),
    /// A group.
    Group(Group),
    /// A channel.
    Channel(Channel),
}

impl Conversation {
    /// As it is stored, however it was typed.
    pub fn name(&self) -> &str {
        match self {
            Self::Contact(contact) => &contact.name,
            Self::Group(group) => &group.name,
            Self::Channel(channel) => &channel.name,
        }
    }
}

impl Client {
    /// The contact, group or channel with this name.
    pub async fn conversation(&self, name: &str) -> Result<Conversation, Error> {
        let name = name.to_owned();
        self.ask(move |keeper| keeper.conversation(&name)).await
    }

    /// What the contact, group or channel with this `id` is called now.
    pub async fn name_of(&self, id: &str) -> Result<String, Error> {
        let id = id.to_owned();
        self.ask(move |keeper| keeper.name_of(&id)).await
    }

    /// Makes a group with this user as its admin and only member, known there as `own_name`.
    pub async fn create_group(&self, name: &str, own_name: &str) -> Result<Group, Error> {
        let (name, own_name) = (name.to_owned(), own_name.to_owned());
        self.ask(move |keeper| {
            keeper
                .change(|mailbox, now| mailbox.create_group(&name, &own_name, now))
                .and_then(|_| keeper.group(&name))
        })
        .await
    }

    /// Every group, by name.
    pub async fn groups(&self) -> Result<Vec<Group>, Error> {
        self.ask(|keeper| keeper.groups()).await
    }

    /// One group.
    pub async fn group(&self, name: &str) -> Result<Group, Error> {
        let name = name.to_owned();
        self.ask(move |keeper| keeper.group(&name)).await
    }

    /// A group's members, its admin first.
    pub async fn members(&self, group: &str) -> Result<Vec<Member>, Error> {
        let group = group.to_owned();
        self.ask(move |keeper| keeper.members(&group)).await
    }

    /// Asks a contact into a group whose admin this user is. They join only if they accept.
    pub async fn add_member(&self, group: &str, contact: &str) -> Result<Member, Error> {
        let (group, contact) = (group.to_owned(), contact.to_owned());
        self.ask(move |keeper| keeper.add_member(&group, &contact)).await
    }

    /// Removes a member, named as in [`Client::members`] or as a contact. The others get a new secret.
    pub async fn remove_member(&self, group: &str, member: &str) -> Result<(), Error> {
        let (group, member) = (group.to_owned(), member.to_owned());
        self.ask(move |keeper| keeper.change(|mailbox, now| mailbox.remove_member(&group, &member, now)))
            .await
    }

    /// Leaves a group and erases its messages here. When its admin leaves, it ends for everyone.
    pub async fn leave_group(&self, name: &str) -> Result<(), Error> {
        let name = name.to_owned();
        self.ask(move |keeper| keeper.change(|mailbox, _| mailbox.leave_group(&name))).await
    }

    /// The invitations to groups that wait for an answer.
    pub async fn group_requests(&self) -> Result<Vec<GroupRequest>, Error> {
        self.ask(|keeper| Ok(keeper.group_requests())).await
    }

    /// Joins a group, which is called `name` here. Its members will know this user as `own_name`.
    pub async fn accept_group(&self, request_id: &str, name: &str, own_name: &str) -> Result<Group, Error> {
        let (request, name, own_name) = (request_id.to_owned(), name.to_owned(), own_name.to_owned());
        self.ask(move |keeper| {
            keeper
                .change(|mailbox, now| mailbox.accept_group(&request, &name, &own_name, now))
                .and_then(|_| keeper.group(&name))
        })
        .await
    }

    /// Drops an invitation. The admin learns nothing.
    pub async fn refuse_group(&self, request_id: &str) -> Result<(), Error> {
        let request = request_id.to_owned();
        self.ask(move |keeper| keeper.change(|mailbox, _| mailbox.refuse_group(&request))).await
    }

    /// Makes a channel with this user as its author, who is hidden from its readers only as well as from a
    /// contact. Whoever has the link can delay its posts with junk, and nodes that have it can drop them.
    pub async fn create_channel(&self, name: &str) -> Result<Channel, Error> {
        let name = name.to_owned();
        self.ask(move |keeper| {
            keeper.change(|mailbox, _| mailbox.create_channel(&name)).and_then(|_| keeper.channel(&name))
        })
        .await
    }

    /// Reads a channel from now on. Earlier posts come while its author is online.
    pub async fn follow_channel(&self, name: &str, link: &str) -> Result<Channel, Error> {
        let (name, link) = (name.to_owned(), zeroize::Zeroizing::new(link.to_owned()));
        self.ask(move |keeper| {
            keeper
                .change(|mailbox, _| mailbox.follow_channel(&name, &link))
                .and_then(|_| keeper.take_offered_pass(&link))
                .and_then(|()| keeper.channel(&name))
        })
        .await
    }

    /// Every channel, by name.
    pub async fn channels(&self) -> Result<Vec<Channel>, Error> {
        self.ask(|keeper| keeper.channels()).await
    }

    /// The link by which anyone on this network can follow a channel.
    pub async fn channel_link(&self, name: &str) -> Result<String, Error> {
        let name = name.to_owned();
        self.ask(move |keeper| keeper.mailbox.channel_link(&name).map_err(Error::command)).await
    }

    /// Erases a channel with its posts. Its author can then never post to it again.
    pub async fn remove_channel(&self, name: &str) -> Result<(), Error> {
        let name = name.to_owned();
        self.ask(move |keeper| keeper.change(|mailbox, _| mailbox.remove_channel(&name))).await
    }
}
