//! Reads `numeric` at any size. Decimal crates stop at a fixed precision, or have no NaN.

use std::fmt::Write;

const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;

/// The binary form is a header, then base-10000 digits; the first is worth 10000^weight.
pub(super) fn to_text(bytes: &[u8]) -> Option<String> {
    let (pairs, _) = bytes.as_chunks();
    let words: Vec<u16> = pairs.iter().copied().map(u16::from_be_bytes).collect();
    let &[_count, weight, sign, scale, ref digits @ ..] = words.as_slice() else {
        return None;
    };
    let mut text = match sign {
        POSITIVE => String::new(),
        NEGATIVE => String::from("-"),
        NAN => return Some("NaN".into()),
        INFINITY => return Some("Infinity".into()),
        NEGATIVE_INFINITY => return Some("-Infinity".into()),
        _ => return None,
    };
    let weight = i32::from(weight.cast_signed());
    let digit = |power: i32| {
        let index = usize::try_from(weight - power).ok();
        index.and_then(|index| digits.get(index)).unwrap_or(&0)
    };
    write!(text, "{}", digit(weight.max(0))).ok()?;
    for power in (0..weight).rev() {
        write!(text, "{:04}", digit(power)).ok()?;
    }
    if scale > 0 {
        text.push('.');
        let end = text.len() + usize::from(scale);
        for place in 1..=scale.div_ceil(4) {
            write!(text, "{:04}", digit(-i32::from(place))).ok()?;
        }
        text.truncate(end);
    }
    Some(text)
}
