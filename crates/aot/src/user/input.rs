//! Text from an argument or from standard input.

use std::io::IsTerminal;

use anyhow::Result;
use aot_client::MAX_MESSAGE_BYTES;
use aot_net::files;

use crate::exit::bad_input;

/// `-` stands for standard input, in any Unicode form; its last line end is dropped.
pub fn text(argument: &str) -> Result<String> {
    if argument != "-" {
        return Ok(argument.into());
    }
    let input = std::io::stdin();
    if input.is_terminal() {
        note!("Type or paste, then press {} on a new line.", crate::system::END_OF_INPUT);
    }
    // UTF-32 takes up to four times the bytes.
    let bytes = files::read_up_to(input, 4 * MAX_MESSAGE_BYTES + 4)?;
    if bytes.len() > 4 * MAX_MESSAGE_BYTES + 4 {
        return Err(bad_input(
            "the input is larger than the 4 MiB that a message can hold; split or compress it",
        ));
    }
    let text =
        aot_wire::text::decode(&bytes).map_err(|why| bad_input(format!("the input is not text: {why}")))?;
    Ok(text.trim_end_matches('\n').into())
}
