//! Any datagrams, to a few ports, through the survey behind `inspect` and `plan --read`.
#![no_main]

use std::net::SocketAddrV4;

use fecwire::{
    MILLISECOND,
    driver::capture::{CaptureInterface, CapturePoint},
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
        let interface = (port >= 128).then(|| CaptureInterface::Described((port / 4 % 2).into()));
        let point = CapturePoint { interface, direction: None };
        survey.add(u64::from(time) * MILLISECOND, point, &Frame::parse(Link::Ethernet, &frame));
    }
    survey.finish();
    assert!(survey.hidden_flows().iter().all(|hidden| !hidden.text().is_empty()));
    for found in survey.findings() {
        assert!(
            found.text().starts_with(&found.flow) && found.flags().is_some() == found.fec.is_some()
        );
    }
});
