//! XSPF, the XML playlist that VLC saves.

use roxmltree::{Document, Node};

use super::WrittenChannel;
use crate::config::text::SourceFile;

/// The code page in the XML declaration.
pub(super) fn encoding_label(text: &str) -> Option<&str> {
    let (declaration, _) = text.trim_start().strip_prefix("<?xml")?.split_once("?>")?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

/// The children that have a name, in whichever namespace: lists that are not VLC's often have none.
fn children<'a>(node: Node<'a, 'a>, name: &'a str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.tag_name().name().eq_ignore_ascii_case(name))
}

/// An element's text, on one line.
fn content(element: Node) -> String {
    let parts = element.children().filter(Node::is_text).filter_map(|part| part.text());
    Vec::from_iter(String::from_iter(parts).split_ascii_whitespace()).join(" ")
}

pub(super) fn channels(source: &SourceFile) -> Result<Vec<WrittenChannel>, String> {
    let xml = source.text.trim_start();
    let start = source.text.len() - xml.len();
    let document = Document::parse(xml).map_err(|error| {
        let offset = match error {
            roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => xml.len(),
            _ => xml.split_inclusive('\n').take(error.pos().row as usize - 1).map(str::len).sum(),
        };
        let message = format!("this is not well-formed XML ({error}): write any & as &amp;, or save the list again from a player");
        source.error_at(start + offset, &message)
    })?;
    let offset = |node: Node| start + node.range().start;
    let channel = |track| {
        let title = children(track, "title").next();
        WrittenChannel {
            name: title.map(content).filter(|name| !name.is_empty()),
            name_offset: offset(title.unwrap_or(track)),
            urls: children(track, "location").map(|url| (content(url), offset(url))).collect(),
        }
    };
    let lists = children(document.root_element(), "trackList");
    Ok(lists.flat_map(|list| children(list, "track")).map(channel).collect())
}
