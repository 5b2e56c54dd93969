//! The flow in a player's address, or in that of a relay such as udpxy.

use std::net::Ipv4Addr;

use crate::flow::FlowSelector;

/// What udpxy takes between a group and its port, for players that cannot send a colon there.
const UDPXY_SEPARATORS: [char; 5] = ['~', '+', '-', '^', '%'];

/// `None` if the address is of something other than UDP, such as HLS.
pub(super) fn flow(address: &str) -> Option<Result<FlowSelector, String>> {
    // Players take headers after `|`, and a label after `$`.
    let address = address.split(['|', '$', '#']).next()?.trim().to_ascii_lowercase();
    match address.split_once("://") {
        Some(("rtp" | "udp" | "igmp", _)) => Some(unescape(&address).parse()),
        Some(("http" | "https", rest)) => {
            let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
            let (_, rest) = path.split_once("/udp/").or_else(|| path.split_once("/rtp/"))?;
            let written = rest.split('/').next()?;
            // A `%` may be the separator or begin an escape. Like udpxy, try the separator first.
            let flow = with_colon(written).unwrap_or_else(|| {
                let unescaped = unescape(written);
                with_colon(&unescaped).unwrap_or(unescaped)
            });
            format!("udp://{flow}?{}", unescape(query)).parse().ok().map(Ok)
        }
        Some(_) => None,
        None => unescape(address.split('?').next()?).parse().ok().map(Ok),
    }
}

/// A group and a port that have one of udpxy's separators between them, in the usual form.
fn with_colon(flow: &str) -> Option<String> {
    let (before, port) = flow.rsplit_once(UDPXY_SEPARATORS)?;
    let port: u16 = port.parse().ok().filter(|&port| port > 0)?;
    let before = unescape(before);
    let group = before.rsplit('@').next()?;
    let is_group = group.parse::<Ipv4Addr>().is_ok() || group.ends_with(']');
    is_group.then(|| format!("{before}:{port}"))
}

/// Undoes the percent-encoding of the marks that an address can have.
fn unescape(text: &str) -> String {
    let marks = "@:,[]~+^%".chars();
    marks.fold(text.into(), |text, mark| {
        text.replace(&format!("%{:02x}", mark as u32), mark.encode_utf8(&mut [0; 4]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn relayed(path: &str) -> Option<String> {
        Some(flow(&format!("http://192.0.2.1:4022/{path}"))?.unwrap().to_string())
    }

    #[test]
    fn each_of_udpxys_separators_is_read_as_it_is_and_escaped() {
        for separator in [":", "~", "+", "-", "^", "%", "%3A", "%7e", "%2B", "%5E", "%25"] {
            // After a `%`, the last two ports look like the escapes of `@` and of `%`.
            for port in [1234, 4000, 2500] {
                let flow = relayed(&format!("udp/239.1.1.1{separator}{port}/"));
                assert_eq!(flow, Some(format!("239.1.1.1:{port}")), "{separator}");
            }
        }
    }

    #[test]
    fn a_relays_address_keeps_its_source() {
        for path in [
            "rtp/10.0.0.1@232.1.1.1~1234",
            "rtp/10.0.0.1%40232.1.1.1%1234",
            "udp/232.1.1.1:1234?fcc=10.0.0.9:8027&sources=10.0.0.1",
        ] {
            assert_eq!(relayed(path).as_deref(), Some("10.0.0.1@232.1.1.1:1234"), "{path}");
        }
        assert_eq!(relayed("udp/news-24.m3u8"), None);
    }
}
