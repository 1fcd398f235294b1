//! The signed pieces of groups and channels, which are kept to be sent again.

use aot_mailbox::streams::ItemId;
use aot_mailbox::{ContactId, MessageId};
use aot_wire::codec::Wire;
use zeroize::Zeroizing;

use super::read::signed;
use super::{Fault, Store};

type Entries = Vec<(ContactId, Zeroizing<Vec<u8>>)>;

impl Store {
    fn item_name(&self, stream: ContactId, id: ItemId) -> [u8; 16] {
        self.vault.blind("item name", &(stream, id).to_bytes())
    }

    pub(super) fn insert_item(
        &self,
        stream: ContactId,
        id: ItemId,
        entry: &[u8],
        message: Option<(bool, MessageId)>,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        let name = self.item_name(stream, id);
        let values = (name, signed(stream.0), self.vault.seal("item entry", &name, entry));
        if self.run("INSERT OR IGNORE INTO items (name, stream, entry) VALUES (?, ?, ?)", values)? == 0 {
            return Ok(());
        }
        let item = self.db.last_insert_rowid();
        let row =
            message.map(|(is_incoming, message)| self.named(stream, is_incoming, message)).transpose()?;
        // Nothing is kept of a message that the user has deleted.
        if !matches!(row, Some(None)) {
            let values =
                (item, row.flatten().map(|row| signed(row.id)), self.vault.seal("item", &name, bytes));
            self.run("INSERT INTO item_bytes VALUES (?, ?, ?)", values)?;
        }
        Ok(())
    }

    pub(super) fn drop_item(&self, stream: ContactId, id: ItemId) -> Result<(), Fault> {
        self.run("DELETE FROM items WHERE name = ?", [self.item_name(stream, id)]).map(drop)
    }

    pub(super) fn item_entries(&self) -> Result<Entries, Fault> {
        let open = |row: &rusqlite::Row<'_>| {
            let entry = self.vault.open("item entry", &row.get::<_, [u8; 16]>(1)?, row.get(2)?)?;
            Ok((ContactId(row.get::<_, i64>(0)?.unsigned_abs()), entry))
        };
        self.db.prepare("SELECT stream, name, entry FROM items")?.query_and_then([], open)?.collect()
    }

    pub(super) fn item_bytes(&self, stream: ContactId, id: ItemId) -> Result<Vec<u8>, Fault> {
        let (name, query) = (
            self.item_name(stream, id),
            "SELECT bytes FROM item_bytes JOIN items ON item = id WHERE name = ?",
        );
        let sealed = self.db.prepare_cached(query)?.query_row([name], |row| row.get(0))?;
        Ok(self.vault.open("item", &name, sealed)?.to_vec())
    }
}
