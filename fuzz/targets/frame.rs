//! Any frame on any link. If it holds a datagram, one made from its head parses the same way.
//! It is also read as an IGMP or MLD query.
#![no_main]

use fecwire::{
    frame::{FlowKey, Frame, Link},
    layers::{HostAddresses, MembershipReporter},
};

const LINKS: [Link; 5] = [Link::Ethernet, Link::Cooked, Link::Cooked2, Link::Loopback, Link::RawIp];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    MembershipReporter::new(HostAddresses { mac: [2; 6], ipv4: None }, 1).handle_frame(0, bytes);
    for link in LINKS {
        link.convert(bytes, Link::Ethernet, &mut Vec::new());
        let mut bytes = bytes.to_vec();
        let Some(datagram) = Frame::receive(link, &mut bytes).datagram() else { continue };
        let key = FlowKey { port: 9, ..datagram.key() };
        let payload = vec![0x47; datagram.packet.payload.len() / 2];
        let mut made = [datagram.packet.head, &payload].concat();
        datagram.head.wrap(datagram.packet.head, key.port, 1, &mut made);
        let again = Frame::parse(link, &made).datagram().expect("it is a datagram");
        assert_eq!(again.packet.payload, payload);
        assert_eq!(again.key().to_string(), key.to_string());
    }
});
