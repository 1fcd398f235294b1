//! Text as people really save and paste it, and text made harmless for a terminal.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("line {0} is not valid UTF-8; save the text as UTF-8 or UTF-16")]
    NotUtf8(usize),
    #[error("it is marked as UTF-16 or UTF-32 but is damaged; save it again as UTF-8")]
    Damaged,
    #[error("it holds zero bytes, so it is binary data or unmarked UTF-16; save it as UTF-8")]
    Binary,
}

/// Decodes UTF-8, or UTF-16 or UTF-32 with a byte-order mark, and makes every line end in `\n`.
/// Legacy code pages cannot be told apart, so they are refused instead of guessed.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes)?,
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        // No UTF-8 text has zero bytes, and the first character of unmarked UTF-16 is usually ASCII.
        [1..=0x7f, 0, ..] if bytes.len().is_multiple_of(2) => utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=0x7f, ..] if bytes.len().is_multiple_of(2) => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            TextError::NotUtf8(1 + valid.iter().filter(|byte| **byte == b'\n').count())
        })?,
    };
    if text.contains('\0') {
        return Err(TextError::Binary);
    }
    // Windows tools may end a file with Ctrl-Z, or convert its line ends twice.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (units, []) = bytes.as_chunks::<2>() else { return Err(TextError::Damaged) };
    char::decode_utf16(units.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| TextError::Damaged)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, TextError> {
    let (units, []) = bytes.as_chunks::<4>() else { return Err(TextError::Damaged) };
    units.iter().map(|bytes| char::from_u32(unit(*bytes))).collect::<Option<_>>().ok_or(TextError::Damaged)
}

/// Whether a character can command a terminal, break a line or reorder the text around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether a character takes no space, as those that chat programs slip into long strings.
pub fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
}

/// The same, and the rest of what Unicode lets a font leave out: its `Default_Ignorable_Code_Point`s.
pub fn is_ignorable(c: char) -> bool {
    is_invisible(c)
        || matches!(
            c,
            '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}' | '\u{3164}'
        )
        || matches!(c, '\u{206a}'..='\u{206f}' | '\u{ffa0}' | '\u{fff0}'..='\u{fff8}' | '\u{1bca0}'..='\u{1bca3}')
        || matches!(c, '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

/// Writes out every unsafe character but the newline and the tab as an escape.
pub fn for_terminal(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) && c != '\n' && c != '\t' { out.extend(c.escape_unicode()) } else { out.push(c) }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_windows_is_the_same_words() {
        let windows = "Grüße 🙂\r\nzwei";
        let le: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let be: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked_utf8 = [b"\xef\xbb\xbf", windows.as_bytes()].concat();
        for bytes in
            [[&[0xff, 0xfe], &le[..]].concat(), [&[0xfe, 0xff], &be[..]].concat(), le, be, marked_utf8]
        {
            assert_eq!(decode(&bytes).unwrap(), "Grüße 🙂\nzwei");
        }
    }

    #[test]
    fn a_code_page_or_binary_data_is_refused_and_not_guessed() {
        assert_eq!(decode(b"one\ngr\xfc\xdfe"), Err(TextError::NotUtf8(2)));
        assert_eq!(decode(b"ab\0cd"), Err(TextError::Binary));
        assert_eq!(decode(b"\xff\xfea"), Err(TextError::Damaged));
    }

    #[test]
    fn escapes_and_direction_overrides_become_plain_text() {
        assert_eq!(
            for_terminal("a\x1b[2J\r\u{9b}\u{202e}b\nשלום"),
            "a\\u{1b}[2J\\u{d}\\u{9b}\\u{202e}b\nשלום"
        );
    }
}
