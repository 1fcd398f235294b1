//! When each message is to disappear. Its time runs from when it has arrived, on either side, so that none goes
//! before its sender has seen what became of it.

use aot_mailbox::Delivery;
use aot_wire::Millis;

use super::read::signed;
use super::{DAY_MS, Fault, Row, Store, Touched, explained, schema};
use crate::Error;
use crate::label::Kind;
use crate::timer::Timer;

/// A message that failed, or never came whole, stays this much longer.
const GRACE_MS: Millis = 7 * DAY_MS;

/// `None` where timers do not apply.
fn carried_timer(row: &Row) -> Option<Timer> {
    let is_post = row.details.author.as_ref().is_some_and(|author| author.is_channel());
    (!is_post).then(|| row.label.marks.timer.unwrap_or_default())
}

impl Store {
    fn expire_at(&self, row: &mut Row, at: Option<Millis>, touched: &mut Touched) -> Result<(), Fault> {
        let is_notice = row.label.marks.kind == Kind::Timer;
        if let Some(at) = at.filter(|_| !is_notice) {
            *row.details.expires_at = Some(at);
            self.run("INSERT OR IGNORE INTO timed VALUES (?)", [signed(row.id)])?;
            touched.timed.push((row.id, at));
        }
        Ok(())
    }

    pub(super) fn time_beginning(
        &self,
        mut row: Row,
        now: Millis,
        touched: &mut Touched,
    ) -> Result<(), Fault> {
        let Some(lifetime) = carried_timer(&row).and_then(Timer::lifetime_ms) else { return Ok(()) };
        self.expire_at(&mut row, Some(now + GRACE_MS + lifetime), touched)?;
        self.update(&row)
    }

    pub(super) fn time_arrival(
        &self,
        row: &mut Row,
        now: Millis,
        touched: &mut Touched,
    ) -> Result<(), Fault> {
        let Some(theirs) = carried_timer(row) else { return Ok(()) };
        let ours = self.note_of_timer(row.contact)?;
        if ours.gives_way_to(theirs, row.label.marks.kind == Kind::Timer) {
            self.put_timer(row.contact, theirs)?;
            touched.has_new_timer = true;
        }
        self.expire_at(row, ours.for_arrival(theirs).lifetime_ms().map(|lifetime| now + lifetime), touched)
    }

    /// In a group the first receipt counts, since one member may stay away for good.
    pub(super) fn time_sent(&self, row: &mut Row, now: Millis, touched: &mut Touched) -> Result<(), Fault> {
        let start = match row.details.delivery {
            _ if row.details.expires_at.is_some() => None,
            Delivery::Delivered => Some(now),
            Delivery::Failed => Some(now + GRACE_MS),
            _ => row.details.stored_by.map(|_| now),
        };
        let lifetime = carried_timer(row).and_then(Timer::lifetime_ms);
        self.expire_at(row, start.zip(lifetime).map(|(start, lifetime)| start + lifetime), touched)
    }

    /// Every message that has a time to go, with that time.
    pub fn timed(&self) -> Result<Vec<(u64, Millis)>, Error> {
        explained(|| {
            let has_table = self.format()? >= schema::NEWEST;
            let rows =
                if has_table { self.rows("id IN (SELECT message FROM timed)", [])? } else { Vec::new() };
            Ok(rows.iter().filter_map(|row| Some((row.id, (*row.details.expires_at)?))).collect())
        })
    }

    /// Whether or not it is shown.
    pub fn any_message(&self, id: u64) -> Result<Option<Row>, Error> {
        explained(|| Ok(self.rows("id = ?", [signed(id)])?.pop()))
    }
}
