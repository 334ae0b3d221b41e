//! Reading and showing text that somebody else wrote.

use std::borrow::Cow;

/// Text as editors and shells save it: UTF-8, or UTF-8 or UTF-16 behind a byte order mark.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

/// Escapes whatever in `text` could steer a terminal, forge a log line or reverse what is shown.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(steers) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if steers(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    Cow::Owned(shown)
}

fn steers(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Why a line of a settings file does not parse: the `parser`'s message, unless the cause is a character that looks
/// right. Of the line it quotes only the key, since the value may be a secret.
pub fn explain_line(line: &str, parser: &str) -> String {
    let hidden = line.chars().find_map(|character| match character {
        char::REPLACEMENT_CHARACTER => Some("it has a character in an unknown encoding; save the file as UTF-8"),
        '“' | '”' | '‘' | '’' => Some("the line has a curly quote; use straight ones"),
        _ if character.is_whitespace() && !character.is_ascii() => {
            Some("the line has a special space; use a plain one")
        }
        _ => None,
    });
    let is_bare = |key: &&str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let key = line.split_once('=').map(|(key, _)| key.trim()).filter(is_bare);
    key.map(|key| format!("`{key:.40}`: ")).unwrap_or_default() + hidden.unwrap_or(parser)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_steering_characters_are_escaped() {
        assert_eq!(printable("Écho \"1\""), "Écho \"1\"");
        assert_eq!(printable("a\x1b[2J\n\u{202e}"), "a\\u{1b}[2J\\n\\u{202e}");
    }
}
