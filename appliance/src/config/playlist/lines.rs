//! The lists that have an address on each line: M3U, and text of the form `name,URL`.

use std::net::IpAddr;

use super::WrittenChannel;

/// What may come between a name and its URL. Spreadsheets write the second and the third, and
/// Chinese keyboards the last.
const SEPARATORS: [char; 4] = [',', ';', '\t', '，'];

/// In a text list, this stands in place of a URL after the title of a group of channels.
const GROUP_MARK: &str = "#genre#";

fn directive<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split_at_checked(name.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(name))
        .map(|(_, rest)| rest)
}

/// The code page that an M3U list names at its top.
pub(super) fn encoding_label(text: &str) -> Option<&str> {
    text.lines().take(4).find_map(|line| directive(line.trim(), "#EXTENC:"))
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

/// The text of a cell, without the separators around it and a spreadsheet's quotes.
fn cell(text: &str) -> Option<String> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || SEPARATORS.contains(&c));
    let unquoted = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
    let text = unquoted.map_or(text.into(), |text| text.trim().replace("\"\"", "\""));
    Some(text).filter(|text| !text.is_empty())
}

/// Whether text starts with a comma and an address, as a URL's list of sources goes on.
fn is_further_source(text: &str) -> bool {
    let is_in_address = |c: char| c.is_ascii_hexdigit() || ".:[]".contains(c);
    let word = text.strip_prefix(',').and_then(|rest| rest.split(|c| !is_in_address(c)).next());
    word.is_some_and(|word| word.trim_matches(['[', ']']).parse::<IpAddr>().is_ok())
}

/// Splits a line into its name, if it has one, and its address.
fn name_and_address(line: &str) -> (Option<String>, &str) {
    let Some(scheme_end) = line.find("://") else {
        let (name, address) = line.rsplit_once(SEPARATORS).unwrap_or(("", line));
        return (cell(name), address.trim().trim_matches('"'));
    };
    let before = line[..scheme_end].trim_end_matches(|c: char| c.is_ascii_alphanumeric());
    let rest = &line[before.len()..];
    let quoted = before.strip_suffix('"').zip(rest.split_once('"'));
    let (before, (url, after)) = quoted.unwrap_or_else(|| {
        let mut ends = rest.match_indices(SEPARATORS).map(|(at, _)| at);
        let query = rest.find('?').unwrap_or(rest.len());
        let end = ends.find(|&at| at < query || !is_further_source(&rest[at..]));
        (before, rest.split_at(end.unwrap_or(rest.len())))
    });
    (cell(before).or_else(|| cell(after)), url.trim())
}

/// The addresses in a cell. A text list puts `#` between the alternatives for one channel.
fn alternatives(address: &str) -> impl Iterator<Item = &str> {
    let mut parts = address.split('#');
    parts.next().into_iter().chain(parts.filter(|part| part.contains("://")))
}

pub(super) fn channels(text: &str) -> Vec<WrittenChannel> {
    let mut channels = Vec::new();
    // The title of the last `#EXTINF`, and its offset.
    let mut announced = None;
    let mut end = 0;
    for line in text.split_inclusive('\n') {
        let url_offset = end;
        end += line.len();
        let line = line.trim().trim_start_matches('\u{feff}');
        if let Some(info) = directive(line, "#EXTINF:") {
            announced = title(info).map(|title| (title, url_offset));
            continue;
        }
        let is_comment = line.starts_with('#') || line.starts_with("//");
        if is_comment || cell(line).is_none() || line.to_ascii_lowercase().contains(GROUP_MARK) {
            continue;
        }
        let (own_name, address) = name_and_address(line);
        let (name, name_offset) = match announced.take() {
            Some((title, offset)) => (Some(title), offset),
            None => (own_name, url_offset),
        };
        let urls = alternatives(address).map(|url| (url.into(), url_offset)).collect();
        channels.push(WrittenChannel { name, name_offset, urls });
    }
    channels
}
