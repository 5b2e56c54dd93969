//! Sends the demo's packets to two groups, one of them protected, and keeps what the viewer gets.

use std::{
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
    thread,
    time::Duration,
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use super::video::BITS_PER_SECOND;
use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::{sim::Wire, worker::LiveDriver},
    frame::{Frame, Link, TS_PAYLOAD},
    os,
    stage::StageConfig,
    stats::Snapshot,
    tools::lab::{
        testbed::Testbed,
        traffic::{self, CHANNEL},
    },
};

/// The boxes are not told of this group, but it loses packets on the same path.
const UNPROTECTED: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 2), 5002);

pub struct ReceivedStreams {
    pub with: Vec<Vec<u8>>,
    pub without: Vec<Vec<u8>>,
    pub decoder: Snapshot,
}

/// When a packet is sent, from the start.
pub fn departure(number: u32) -> Nanos {
    u64::from(number) * (8 * TS_PAYLOAD as u64 * SECOND / BITS_PER_SECOND)
}

pub fn in_memory(stages: &[StageConfig; 3], packets: &[Vec<u8>]) -> ReceivedStreams {
    let mut wire = Wire::new(Link::Ethernet, stages);
    let mut frame = Vec::new();
    let mut with = Vec::new();
    let mut without = Vec::new();
    let viewer = &mut |_, bytes: &[u8]| {
        let Some(datagram) = Frame::parse(Link::Ethernet, bytes).datagram() else { return };
        let list = if datagram.key().port == UNPROTECTED.port() { &mut without } else { &mut with };
        list.push(datagram.packet.payload.to_vec());
    };
    for (packet, number) in packets.iter().zip(0..) {
        for group in [CHANNEL, UNPROTECTED] {
            traffic::frame(group, packet, &mut frame);
            wire.push(departure(number), &frame, viewer);
        }
    }
    wire.run_out(viewer);
    ReceivedStreams { with, without, decoder: wire.snapshot(2) }
}

pub fn live(
    testbed: &Testbed,
    stages: &[StageConfig; 3],
    packets: &[Vec<u8>],
) -> Result<ReceivedStreams> {
    let mut boxes = testbed.start(stages)?;
    eprintln!("Three boxes in network namespaces, on {}.", boxes[0].mode());
    let sender = testbed.sender()?;
    let viewers = [testbed.receiver(CHANNEL)?, testbed.receiver(UNPROTECTED)?];
    viewers.iter().try_for_each(|viewer| viewer.set_nonblocking(true))?;
    let mut received = [Vec::new(), Vec::new()];
    let mut watch =
        || viewers.iter().zip(&mut received).for_each(|(viewer, list)| drain(viewer, list));
    let progress = ProgressBar::new(packets.len() as u64)
        .with_style(ProgressStyle::with_template("{bar:20} {msg}")?);

    let start = os::now();
    for (packet, number) in packets.iter().zip(0..) {
        thread::sleep(Duration::from_nanos((start + departure(number)).saturating_sub(os::now())));
        sender.send_to(packet, CHANNEL)?;
        sender.send_to(packet, UNPROTECTED)?;
        watch();
        // About ten times a second on a terminal, and once a second in a log.
        if number % if progress.is_hidden() { 500 } else { 50 } == 49 {
            let decoder = boxes[2].snapshot().totals();
            let received = decoder.received;
            let repaired = decoder.repaired;
            let lost = decoder.lost;
            let line = format!(
                "sent {}, received {received}, repaired {repaired}, lost {lost}",
                number + 1
            );
            if progress.is_hidden() {
                eprintln!("{line}");
            }
            progress.set_position(number.into());
            progress.set_message(line);
        }
    }
    // The last block closes on its timer, and then its parity is spread out.
    thread::sleep(Duration::from_nanos(600 * MILLISECOND));
    let decoder = boxes.remove(2).stop()?;
    watch();
    progress.finish_and_clear();
    let [with, without] = received;
    Ok(ReceivedStreams { with, without, decoder })
}

fn drain(viewer: &UdpSocket, list: &mut Vec<Vec<u8>>) {
    let mut buffer = [0; 2048];
    while let Ok(len) = viewer.recv(&mut buffer) {
        list.push(buffer[..len].to_vec());
    }
}
