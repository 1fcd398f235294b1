//! Level 1: gathers envelopes into one container for each mix. It is never told who sent them.

mod container;
mod relay;

use std::collections::{BTreeMap, VecDeque};

use self::container::{Filling, Shuffled};
use self::relay::Relay;
use crate::context::{Context, Event};
use crate::ledger::Ledger;
use crate::{Level, no_such_route};
use aot_wire::Millis;
use aot_wire::audit::{TraceAnswer, Trail};
use aot_wire::backoff::Backoff;
use aot_wire::codec::Wire;
use aot_wire::directory::{NodeId, Role};
use aot_wire::envelope::Envelope;
use aot_wire::message::{
    CallError, CallId, Commitment, ProbeReport, Refusal, Refused, Reply, Route, read_reply,
};
use aot_wire::statement::{ContainerReceipt, ShuffleId, Signed};

/// Envelopes waiting for one mix, and for all together, before senders are told "busy".
const MAX_QUEUED_PER_MIX: usize = 8192;
const MAX_QUEUED: usize = 32_768;
const MAX_CALLS_PER_MIX: usize = 4;

#[derive(Default)]
pub(crate) struct Entry {
    lanes: BTreeMap<NodeId, Lane>,
    calls: BTreeMap<CallId, (NodeId, Parcel)>,
    relay: Relay,
    ledger: Ledger<ShuffleId, Shuffled>,
}

/// The way to one mix.
#[derive(Default)]
struct Lane {
    filling: Option<Filling>,
    waiting: VecDeque<Parcel>,
    /// Envelopes in parcels, whether waiting or under way.
    queued: usize,
    calls: usize,
    backoff: Backoff,
}

/// A closed container that its mix has not signed for yet.
struct Parcel {
    id: ShuffleId,
    body: Vec<u8>,
    envelopes: usize,
    stale_at: Millis,
}

impl Entry {
    fn submit(&mut self, cx: &mut Context, envelope: Envelope) -> Result<Vec<u8>, Refusal> {
        cx.ensure_running()?;
        let mix = envelope.mix;
        if cx.directory.role_of(&mix) != Some(Role::Mix) {
            return Err(Refused::NotFound.because("the envelope names no mix of this network"));
        }
        let keys = self.relay.keys_of(&mix);
        if keys.is_empty() {
            return Err(Refused::Unavailable.because("this entry cannot reach that mix; use another"));
        }
        let key = keys.iter().find(|key| key.id == envelope.key);
        let key = key.ok_or_else(|| Refused::UnknownKey.because("that is not a current key of the mix"))?;
        let queued: usize = self.lanes.values().map(|lane| lane.queued).sum();
        let lane = self.lanes.entry(mix).or_default();
        if lane.queued >= MAX_QUEUED_PER_MIX || queued >= MAX_QUEUED {
            return Err(Refused::Busy.because("the mix is not keeping up; try again soon"));
        }
        let filling = lane.filling.get_or_insert_with(|| Filling::new(cx, key.signed.unverified().clone()));
        let receipt = filling.add(envelope);
        cx.emit(Event::Submitted { mix, envelope: receipt.envelope, filled: filling.len() });
        Ok(cx.sign(receipt).encode())
    }

    fn report(&mut self, cx: &mut Context, report: ProbeReport) -> Result<Vec<u8>, Refusal> {
        let receipt = report.receipt.by(&*cx.suite, &cx.keys.id());
        let receipt =
            receipt.ok_or_else(|| Refused::Invalid.because("this entry did not sign the receipt"))?;
        if report.verdict.nodes().iter().any(|node| cx.directory.node(node).is_none()) {
            return Err(Refused::Invalid.because("the report names a node that is not in the directory"));
        }
        let container = self.ledger.get_mut(&receipt.container);
        let container =
            container.ok_or_else(|| Refused::NotFound.because("no record of this envelope is held"))?;
        if !container.reported.insert(receipt.slot) {
            return Err(Refused::Invalid.because("this probe has been reported before"));
        }
        cx.emit(Event::Reported { verdict: report.verdict });
        Ok(().encode())
    }

    fn on_container_reply(&mut self, cx: &mut Context, mix: NodeId, parcel: Parcel, reply: Reply) {
        let lane = self.lanes.entry(mix).or_default();
        lane.calls -= 1;
        let shuffled = self.ledger.get_mut(&parcel.id);
        let commit = shuffled.as_ref().map(|shuffled| shuffled.commit.digest());
        let receipt = read_reply::<Signed<ContainerReceipt>>(reply).and_then(|receipt| {
            let fits = |signed: &ContainerReceipt| commit.is_none_or(|commit| commit == signed.commit);
            if receipt.by(&*cx.suite, &mix).is_some_and(fits) {
                Ok(receipt)
            } else {
                Err(CallError::Unreachable)
            }
        });
        match receipt {
            Ok(receipt) => {
                lane.backoff.succeed();
                lane.queued -= parcel.envelopes;
                if let Some(shuffled) = shuffled {
                    shuffled.receipt = Some(receipt);
                }
            }
            Err(error) => {
                lane.backoff.fail(cx.now, 20, 1000);
                lane.waiting.push_front(parcel);
                if error != CallError::Refused(Refused::Busy) {
                    self.relay.doubt(cx, mix);
                }
            }
        }
    }
}

impl Level for Entry {
    fn handle(
        &mut self,
        cx: &mut Context,
        _: Option<NodeId>,
        route: Route,
        body: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        match route {
            Route::Submit => self.submit(cx, Wire::decode(body)?),
            Route::Bulletin => Ok(<()>::decode(body).map(|()| self.relay.bulletin(cx).encode())?),
            Route::Report => self.report(cx, Wire::decode(body)?),
            _ => Err(no_such_route()),
        }
    }

    fn on_reply(&mut self, cx: &mut Context, id: CallId, reply: Reply) {
        match self.calls.remove(&id) {
            Some((mix, parcel)) => self.on_container_reply(cx, mix, parcel, reply),
            None => self.relay.on_reply(cx, id, reply),
        }
    }

    fn advance(&mut self, cx: &mut Context) -> Option<Millis> {
        let mut wake = Vec::new();
        for (&mix, lane) in &mut self.lanes {
            let size = cx.params().container_size as usize;
            let is_due =
                |filling: &mut Filling| cx.stopping || filling.len() >= size || cx.now >= filling.deadline;
            if let Some(filling) = lane.filling.take_if(is_due) {
                let (container, shuffled) = filling.close(cx, mix, self.relay.keys_of(&mix));
                let (id, envelopes) = (container.commit.unverified().id, container.envelopes.len());
                cx.witness.announce(Commitment::Container { commit: container.commit.clone() });
                self.ledger.insert(cx.now, id, envelopes, shuffled);
                let stale_at = cx.now + 2 * cx.params().period_ms();
                lane.waiting.push_back(Parcel { id, body: container.encode(), envelopes, stale_at });
                lane.queued += envelopes;
            }
            while lane.calls < MAX_CALLS_PER_MIX && lane.backoff.allows(cx.now) {
                let Some(parcel) = lane.waiting.pop_front() else { break };
                if cx.now >= parcel.stale_at {
                    lane.queued -= parcel.envelopes;
                    cx.emit(Event::GaveUp { cells: parcel.envelopes });
                } else {
                    lane.calls += 1;
                    self.calls
                        .insert(cx.call_with(mix, Route::Container, parcel.body.clone()), (mix, parcel));
                }
            }
            wake.extend(lane.filling.as_ref().map(|filling| filling.deadline));
            wake.extend(
                (!lane.waiting.is_empty() && !lane.backoff.allows(cx.now)).then(|| lane.backoff.until()),
            );
        }
        wake.into_iter().min()
    }

    fn upkeep(&mut self, cx: &mut Context) {
        self.relay.poll(cx);
        self.ledger.expire(cx);
        self.lanes.retain(|mix, lane| {
            lane.filling.is_some() || lane.queued > 0 || cx.directory.node(mix).is_some()
        });
    }

    fn open(&mut self, _: &Context, trail: &Trail) -> Option<TraceAnswer> {
        let receipt = trail.receipt.unverified();
        Some(TraceAnswer::Entry {
            opening: Box::new(self.ledger.get(&receipt.container)?.open(receipt.slot)?),
        })
    }

    fn held(&self) -> usize {
        self.lanes.values().map(|lane| lane.queued + lane.filling.as_ref().map_or(0, Filling::len)).sum()
    }

    fn trouble(&self, cx: &Context) -> Option<String> {
        let reachable = cx.directory.level(Role::Mix).any(|mix| !self.relay.keys_of(&mix.id).is_empty());
        (!reachable).then(|| "no mix can be reached".into())
    }
}
