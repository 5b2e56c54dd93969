//! Channel lists: M3U, `name,URL` text and XSPF. A file's content says which it is, not its name.

mod lines;
mod url;
mod xspf;

use encoding_rs::Encoding;

use super::text::{self, NAME_THE_ENCODING, SourceFile, UNREADABLE};
use crate::flow::FlowSelector;

/// Each of a channel's addresses gets a copy of its name, so names are cut to this length.
const MAX_NAME: usize = 200;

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

/// A channel, as the list has it. Each offset is into the list's text.
struct WrittenChannel {
    name: Option<String>,
    name_offset: usize,
    /// Its addresses, each with its offset.
    urls: Vec<(String, usize)>,
}

pub fn parse(
    name: String,
    bytes: &[u8],
    legacy: Option<&'static Encoding>,
) -> Result<Playlist, String> {
    let whole = |message: String| format!("{name}: {message}");
    let first = text::decode(bytes, None).map_err(whole)?;
    let is_xml = first.trim_start().starts_with('<');
    let label = if is_xml { xspf::encoding_label(&first) } else { lines::encoding_label(&first) };
    // A label is of use only if the file is not UTF-8, so one that says UTF-8 is never of use.
    let declared = label.and_then(|label| text::encoding(label).ok());
    let declared = declared.filter(|&encoding| encoding.output_encoding() != encoding_rs::UTF_8);
    let source =
        SourceFile { text: text::decode(bytes, declared.or(legacy)).map_err(whole)?, name };
    let channels = if is_xml { xspf::channels(&source)? } else { lines::channels(&source.text) };
    let mut items = Vec::new();
    let mut skipped = 0;
    for WrittenChannel { name, name_offset, urls } in channels {
        let name: Option<String> = name.map(|name| name.chars().take(MAX_NAME).collect());
        let earlier = items.len();
        for (url, offset) in urls {
            if let Some(flow) = url::flow(&url) {
                let selector = flow.map_err(|message| source.error_at(offset, &message))?;
                items.push(PlaylistItem { name: name.clone(), selector, offset });
            }
        }
        if items.len() == earlier {
            skipped += 1;
        } else if name.is_some_and(|name| name.contains(UNREADABLE)) {
            return Err(source.error_at(name_offset, &format!("this name {NAME_THE_ENCODING}")));
        }
    }
    if items.is_empty() {
        let advice = "give a list of multicast channels as M3U, XSPF or name,URL lines";
        return Err(format!("{}: it has no rtp:// or udp:// channel: {advice}", source.name));
    }
    Ok(Playlist { source, items, skipped })
}
