//! Any datagrams, to a few ports, through the survey behind `inspect` and `plan --read`.
#![no_main]

use std::net::SocketAddrV4;

use fecwire::{
    MILLISECOND,
    frame::{Frame, Link},
    tools::{
        inspect::Survey,
        lab::traffic::{self, CHANNEL},
    },
};

libfuzzer_sys::fuzz_target!(|datagrams: Vec<(u8, u16, &[u8])>| {
    let (mut survey, mut frame) = (Survey::default(), Vec::new());
    for (port, time, payload) in datagrams {
        traffic::frame(
            SocketAddrV4::new(*CHANNEL.ip(), 5000 + u16::from(port % 4 * 2)),
            payload,
            &mut frame,
        );
        survey.add(u64::from(time) * MILLISECOND, &Frame::parse(Link::Ethernet, &frame));
    }
    survey.finish();
    for found in survey.findings() {
        assert!(
            found.text().starts_with(&found.flow) && found.flags().is_some() == found.fec.is_some()
        );
    }
});
