//! Splits a PostgreSQL script, because txcoord takes one statement at a time.
//!
//! A wrong split is harmless: the server checks each piece, and refuses one that holds several.

/// The statements, without empty ones.
pub(super) fn split(script: &str) -> Vec<&str> {
    let mut statements = Vec::new();
    let (mut start, mut at) = (None, 0);
    // Parentheses, as in CREATE RULE, and the blocks of a BEGIN ATOMIC body.
    let (mut parentheses, mut blocks) = (0_usize, 0_usize);
    let mut previous = "";
    while at < script.len() {
        let token = &script[at..at + token_length(&script[at..])];
        let is = |word: &str| token.eq_ignore_ascii_case(word);
        if token == ";" && parentheses == 0 && blocks == 0 {
            statements.extend(start.take().map(|start| &script[start..at]));
        } else if !is_blank(token) {
            start.get_or_insert(at);
            let opens_body = is("atomic") && previous.eq_ignore_ascii_case("begin");
            match token {
                "(" => parentheses += 1,
                ")" => parentheses = parentheses.saturating_sub(1),
                _ if opens_body || (blocks > 0 && is("case")) => blocks += 1,
                _ if is("end") => blocks = blocks.saturating_sub(1),
                _ => {}
            }
            previous = token;
        }
        at += token.len();
    }
    statements.extend(start.map(|start| &script[start..]));
    statements
}

fn is_blank(token: &str) -> bool {
    token.trim_ascii().is_empty()
        || token.starts_with("--")
        || (token.starts_with("/*") && comment_length(token.as_bytes()).is_some())
}

/// A token that is never closed runs to the end, for the database to refuse.
fn token_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let length = match bytes {
        [b'-', b'-', ..] => text.find(['\n', '\r']),
        [b'/', b'*', ..] => comment_length(bytes),
        [b'e' | b'E', b'\'', ..] => quoted_length(&bytes[1..], true).map(|length| length + 1),
        [b'\'' | b'"', ..] => quoted_length(bytes, false),
        [b'$', ..] => dollar_quoted_length(text),
        [first, ..] if is_word(*first) => bytes
            .iter()
            .position(|byte| !is_word(*byte) && *byte != b'$'),
        _ => Some(1),
    };
    length.unwrap_or(text.len())
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn comment_length(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

fn quoted_length(bytes: &[u8], has_escapes: bool) -> Option<usize> {
    let (quote, mut at) = (bytes[0], 1);
    loop {
        match *bytes.get(at)? {
            b'\\' if has_escapes => at += 2,
            byte if byte != quote => at += 1,
            _ if bytes.get(at + 1) == Some(&quote) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

fn dollar_quoted_length(text: &str) -> Option<usize> {
    let name = text[1..].bytes().take_while(|byte| is_word(*byte)).count();
    let is_parameter = text[1..].starts_with(|first: char| first.is_ascii_digit());
    if is_parameter || !text[1 + name..].starts_with('$') {
        return Some(1);
    }
    let (tag, rest) = text.split_at(name + 2);
    Some(rest.find(tag)? + 2 * tag.len())
}
