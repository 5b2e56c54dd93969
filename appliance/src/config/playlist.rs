//! M3U channel lists.

use encoding_rs::Encoding;

use super::text::{self, NAME_THE_ENCODING, SourceFile, UNREADABLE};
use crate::flow::FlowSelector;

pub struct PlaylistItem {
    pub name: Option<String>,
    pub selector: FlowSelector,
    /// Where its address is in the playlist's text.
    pub offset: usize,
}

pub struct Playlist {
    pub source: SourceFile,
    pub items: Vec<PlaylistItem>,
    /// Entries that are not UDP, such as HLS.
    pub skipped: usize,
}

fn directive<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split_at_checked(name.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(name))
        .map(|(_, rest)| rest)
}

/// The title after `#EXTINF:`'s first comma outside quotes, or else its `tvg-name`.
fn title(info: &str) -> Option<String> {
    let mut quoted = false;
    let comma = info.find(|c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    let title = comma
        .or_else(|| info.rfind(',').filter(|_| quoted))
        .map(|comma| info[comma + 1..].trim())
        .filter(|title| !title.is_empty());
    let attribute =
        || info.split_once("tvg-name=\"")?.1.split('"').next().filter(|name| !name.is_empty());
    title.or_else(attribute).map(Into::into)
}

/// The flow in a player's address, or in one of a relay such as udpxy.
fn address(line: &str) -> Option<String> {
    let line = line.split(['?', '|', '$', '#']).next()?.to_ascii_lowercase().replace("%40", "@");
    match line.split_once("://") {
        Some(("rtp" | "udp" | "igmp", rest)) => Some(format!("udp://{rest}")),
        Some(("http" | "https", rest)) => {
            let (_, rest) = rest.split_once("/udp/").or_else(|| rest.split_once("/rtp/"))?;
            let flow = rest.split('/').next()?;
            flow.parse::<FlowSelector>().is_ok().then(|| flow.into())
        }
        Some(_) => None,
        None => line.parse::<FlowSelector>().is_ok().then_some(line),
    }
}

pub fn parse(
    name: String,
    bytes: &[u8],
    legacy: Option<&'static Encoding>,
) -> Result<Playlist, String> {
    let whole = |message: String| format!("{name}: {message}");
    let first = text::decode(bytes, None).map_err(whole)?;
    let declared = first
        .lines()
        .take(4)
        .find_map(|line| text::encoding(directive(line.trim(), "#EXTENC:")?).ok());
    let source =
        SourceFile { text: text::decode(bytes, declared.or(legacy)).map_err(whole)?, name };
    let mut items = Vec::new();
    let mut skipped = 0;
    let mut name = None;
    let mut end = 0;
    for line in source.text.split_inclusive('\n') {
        let offset = end;
        end += line.len();
        let line = line.trim().trim_start_matches('\u{feff}');
        if let Some(info) = directive(line, "#EXTINF:") {
            name = title(info).map(|title| (title, offset));
        } else if line.starts_with('#') || line.is_empty() {
            continue;
        } else if let Some(address) = address(line) {
            let selector =
                address.parse().map_err(|message: String| source.error_at(offset, &message))?;
            if let Some((_, offset)) = name.as_ref().filter(|(name, _)| name.contains(UNREADABLE)) {
                return Err(source.error_at(*offset, &format!("this name {NAME_THE_ENCODING}")));
            }
            items.push(PlaylistItem { name: name.take().map(|(name, _)| name), selector, offset });
        } else {
            skipped += 1;
            name = None;
        }
    }
    match items.is_empty() {
        true => Err(format!(
            "{}: it has no rtp:// or udp:// channel: give an M3U list of multicast channels",
            source.name
        )),
        false => Ok(Playlist { source, items, skipped }),
    }
}
