//! Text files as people save them.

use crate::stats::printable;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// What stands for bytes that are not text in the encoding used.
pub const UNREADABLE: char = '\u{fffd}';

pub const NAME_THE_ENCODING: &str = "is not UTF-8: save the file as UTF-8, or name its code page in the config, such as encoding = \"windows-1250\"";

pub fn encoding(label: &str) -> Result<&'static Encoding, String> {
    let known = Encoding::for_label_no_replacement(label.trim().as_bytes());
    let advice = "write it like windows-1250, latin1 or gbk";
    known.ok_or_else(|| format!("{label:?} is no code page that is known: {advice}"))
}

/// A file's text, with plain line ends. The `legacy` code page is used only for a file that marks
/// no encoding and is not UTF-8.
pub fn decode(bytes: &[u8], legacy: Option<&'static Encoding>) -> Result<String, String> {
    let guess = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("it is UTF-32 or no text at all: save it as UTF-8".into());
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => {
            return Err("it is compressed: unpack it first".into());
        }
        [_, 0, ..] => UTF_16LE,
        [0, _, ..] => UTF_16BE,
        _ => legacy.filter(|_| str::from_utf8(bytes).is_err()).unwrap_or(UTF_8),
    };
    // A byte-order mark overrides the guess.
    let text = guess.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']).into())
}

/// A file, for messages that show a place in it.
#[derive(Clone)]
pub struct SourceFile {
    pub name: String,
    pub text: String,
}

impl SourceFile {
    /// The message, with the line that has this offset.
    pub fn error_at(&self, offset: usize, message: &str) -> String {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(offset));
        let number = before.matches('\n').count() + 1;
        let start = before.rfind('\n').map_or(0, |end| end + 1);
        let line = self.text[start..before.len() + after.find('\n').unwrap_or(after.len())].trim();
        let line = printable(&line.replace('\t', " ").chars().take(160).collect::<String>());
        format!("{}, line {number}: {}\n  {number} | {line}", self.name, printable(message))
    }
}
