//! One message's way through the network, pieced together from what happened.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use aot_client::Observed;
use aot_mixnet::Event;
use aot_wire::directory::Directory;
use aot_wire::envelope::ROUND_ENVELOPE_BYTES;
use aot_wire::tray;

use super::watch::{Happening, Source};
use super::{Trip, USERS};
use crate::output::size;

/// The first happening that matches a pattern, with its time.
macro_rules! find {
    ($happenings:expr, $pattern:pat if $guard:expr => $found:expr) => {
        $happenings
            .iter()
            .find_map(|happening| match &happening.source {
                $pattern if $guard => Some((happening.at, $found)),
                _ => None,
            })
            .context("the message arrived, but a step of its journey was not seen")?
    };
}

pub(super) fn print(directory: &Directory, all: &[Arc<Happening>], from: usize, trip: &Trip) -> Result<()> {
    let (sender, receiver, name) = (USERS[from], USERS[1 - from], |node| directory.name_of(node));
    // A resend has a new tag, so the journey is that of the one that was fetched.
    let is_ours = |wanted| {
        all.iter().any(|happening| matches!(happening.source, Source::User(user, Observed::Carried { id, tag }) if (user, id, tag) == (from, trip.id, wanted)))
    };
    let (fetched_at, (answering, records, bytes, tray::Fetched { board, position, tagged, .. })) = find!(all,
        Source::User(_, Observed::Slot(tray::Event::Transferred { board, records, bytes, mail: Some(mail) })) if is_ours(mail.tagged.tag)
        => (board, records, *bytes, mail));
    let tag = &tagged.tag;
    let (_, envelope) = find!(all, Source::User(_, Observed::Slot(tray::Event::Submitted { tag: sent, envelope, .. })) if sent == tag => envelope);
    let (taken_at, (entry, mix)) = find!(all, Source::Node(entry, Event::Submitted { envelope: taken, mix, .. }) if taken == envelope => (entry, mix));
    let (container_at, (contained, padding)) = find!(all,
        Source::Node(_, Event::ContainerSent { envelopes, dummies, .. }) if envelopes.contains(envelope) => (envelopes.len(), dummies));
    let (batch_at, (active, batched, dummies)) = find!(all,
        Source::Node(_, Event::BatchSent { active, envelopes, dummies, .. }) if envelopes.contains(envelope) => (active, envelopes.len(), dummies));
    let (published_at, published) = find!(all, Source::Node(node, Event::Published { tags, .. }) if node == board && tags.contains(tag) => tags.len());

    let step = |at: Duration, who: &str, what: String| {
        say!("  {:>5.2} s  {who:<8} {what}", at.saturating_sub(trip.queued_at).as_secs_f64())
    };
    let (mut active, passive) =
        (active.iter().map(name).collect::<Vec<_>>(), directory.shape().boards - active.len());
    active.sort();
    say!("\n{sender} to {receiver}");
    step(trip.queued_at, sender, "queues the text for the next round".into());
    step(
        taken_at,
        &name(entry),
        format!("takes a {ROUND_ENVELOPE_BYTES}-byte envelope for {}, the same size as cover", name(mix)),
    );
    step(
        container_at,
        &name(entry),
        format!("closes the round at its tick and shuffles it: {contained} submitted, {padding} dummies"),
    );
    step(
        batch_at,
        &name(mix),
        format!(
            "shuffles {batched} opened cells and {dummies} dummies to {}; {passive} passive boards get dummies",
            active.join(" and ")
        ),
    );
    step(
        published_at,
        &name(board),
        format!("publishes tag {:016x} at position {position}, among {published}", tag.0),
    );
    step(
        fetched_at,
        receiver,
        format!(
            "spots the tag in {}'s news, and like everyone gets 1 of {records} records by oblivious transfer ({})",
            name(answering),
            size(bytes as u64)
        ),
    );
    step(
        trip.received_at,
        receiver,
        format!("reads {:?}", trip.received.text.as_deref().unwrap_or_default()),
    );
    step(trip.delivered_at, sender, "sees the acknowledgement: delivered".into());
    Ok(())
}
