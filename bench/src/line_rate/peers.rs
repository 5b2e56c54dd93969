//! GStreamer's ST 2022-1 elements and SRT's FEC, on the loopback of a namespace of their own.
//!
//! Both use a 5 × 7 matrix, which is 34% parity to fecwire's 35%. Each side has a core, and socket
//! buffers as deep as a box's ring. Their path loses nothing, which spares their decoders.

use std::{
    fs,
    net::UdpSocket,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use core_affinity::CoreId;
use fecwire::{
    MILLISECOND, Nanos, SECOND,
    os::{netlink::Netlink, netns::Namespace, now},
    tools::lab::traffic::Pattern,
};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};

const BUFFER: usize = 8192 * 1500;
const SOURCE: &str = "127.0.0.1:6000";
const SINK: &str = "127.0.0.1:6020";

pub struct OtherProduct {
    name: &'static str,
    program: &'static str,
    /// The arguments of the decoder, and of the encoder.
    sides: [String; 2],
}

pub fn all() -> [OtherProduct; 2] {
    let udp = |port: u16, kind: &str| {
        format!(
            "udpsrc address=127.0.0.1 port={port} buffer-size={BUFFER} caps=application/x-rtp,{kind}"
        )
    };
    let media = "media=video,clock-rate=90000,encoding-name=MP2T,payload=33";
    let fec = "payload=96";
    let to = |port: u16| format!("udpsink host=127.0.0.1 port={port} sync=false async=false");
    let gstreamer = [
        format!(
            "-q rtpst2022-1-fecdec name=d size-time=200000000 ! {} {} ! d.sink {} ! d.fec_0 {} ! d.fec_1",
            to(6020),
            udp(6010, media),
            udp(6012, fec),
            udp(6014, fec)
        ),
        format!(
            "-q {} ! rtpst2022-1-fecenc name=e columns=5 rows=7 e.src ! {} e.fec_0 ! {} e.fec_1 ! {}",
            udp(6000, media),
            to(6010),
            to(6012),
            to(6014)
        ),
    ];
    let link = "latency=200&maxbw=0&inputbw=1250000000&fc=100000&rcvbuf=100000000&sndbuf=100000000\
        &payloadsize=1328&packetfilter=fec,cols:5,rows:7,arq:never";
    let srt = [
        format!(
            "-q -chunk:1328 -buffering:64 srt://127.0.0.1:6010?mode=listener&{link} udp://{SINK}"
        ),
        format!(
            "-q -chunk:1328 -buffering:64 udp://{SOURCE}?rcvbuf={BUFFER} srt://127.0.0.1:6010?{link}"
        ),
    ];
    [
        OtherProduct { name: "gstreamer", program: "gst-launch-1.0", sides: gstreamer },
        OtherProduct { name: "srt", program: "srt-live-transmit", sides: srt },
    ]
}

struct Process(Child);

impl Process {
    /// The CPU time of all its threads.
    fn cpu_time(&self) -> Nanos {
        let threads =
            fs::read_dir(format!("/proc/{}/task", self.0.id())).into_iter().flatten().flatten();
        let statistics =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        statistics.filter_map(|line| line.split(' ').next()?.parse::<Nanos>().ok()).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// The rig shares the peer's two cores. `cpu_bound_pps` is what the peer's own CPU time a packet
/// would allow if it did not.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rates {
    pub lossless_pps: f64,
    pub cpu_bound_pps: f64,
}

impl OtherProduct {
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Finds the highest rate with no loss, by bisection.
    pub fn search(&self, cores: [CoreId; 2], duration: Nanos, steps: usize) -> Result<Rates> {
        let mut low = 5000.0_f64;
        let mut high = 320_000.0;
        let mut best = Rates::default();
        for _ in 0..steps {
            let rate = (low * high).sqrt();
            let namespace = Namespace::new()?;
            match namespace.run(|| self.trial(&namespace, cores, rate, duration))? {
                Some(rates) => {
                    low = rate;
                    best = rates;
                }
                None => high = rate,
            }
        }
        Ok(best)
    }

    fn trial(
        &self,
        namespace: &Namespace,
        cores: [CoreId; 2],
        rate: f64,
        duration: Nanos,
    ) -> Result<Option<Rates>> {
        let netlink = Netlink::open()?;
        netlink.set_up(netlink.by_name("lo")?.index, true)?;
        let sender = UdpSocket::bind("127.0.0.1:0")?;
        let receiver = UdpSocket::bind(SINK)?;
        setsockopt(&receiver, RcvBufForce, &(512 << 20))?;
        receiver.set_read_timeout(Some(Duration::from_millis(5)))?;
        let start = |side: usize| {
            // A child inherits its thread's core and namespace.
            let spawned = namespace.run(|| {
                core_affinity::set_for_current(cores[side]);
                let mut command = Command::new(self.program);
                command
                    .args(self.sides[side].split(' '))
                    .stdin(Stdio::null())
                    .stdout(Stdio::null())
                    .stderr(Stdio::null())
                    .spawn()
            });
            spawned.map(Process).with_context(|| format!("cannot run {}", self.program))
        };
        let sides = [start(0)?, start(1)?];

        // GStreamer's encoder takes only SSRC 0.
        let pattern = Pattern::default();
        let mut buffer = [0; 2048];
        let packet = |number: u32| {
            let mut packet = pattern.packet(number);
            packet[8..12].fill(0);
            packet
        };
        let mut first = 0;
        let timeout = now() + 5 * SECOND;
        while receiver.recv(&mut buffer).is_err() {
            ensure!(now() < timeout, "nothing comes through {}", self.program);
            sender.send_to(&packet(first), SOURCE)?;
            first += 1;
        }

        let count = (rate * duration as f64 / SECOND as f64) as u32;
        let cpu = sides.each_ref().map(Process::cpu_time);
        let begin = now();
        for sent in 0..count {
            let due = begin + (f64::from(sent) / rate * SECOND as f64) as Nanos;
            if sent % 16 == 0 {
                sleep(Duration::from_nanos(due.saturating_sub(now())));
            }
            sender.send_to(&packet(first + sent), SOURCE)?;
        }
        let achieved = f64::from(count) / (now() - begin) as f64 * SECOND as f64;
        // The sink is read only now, so that it takes no time from the peer.
        sleep(Duration::from_nanos(260 * MILLISECOND));
        let busiest =
            sides.iter().zip(cpu).map(|(side, before)| side.cpu_time() - before).max().unwrap_or(0);
        drop(sides);
        let mut arrived = vec![false; count as usize];
        while let Ok(len) = receiver.recv(&mut buffer) {
            let number = u32::from_be_bytes([buffer[4], buffer[5], buffer[6], buffer[7]]);
            if let Some(arrived) = arrived.get_mut(number.wrapping_sub(first) as usize) {
                *arrived |= buffer[12..len.max(12)] == packet(number)[12..];
            }
        }
        let cpu_bound_pps = f64::from(count) / busiest as f64 * SECOND as f64;
        Ok(arrived
            .iter()
            .all(|&arrived| arrived)
            .then_some(Rates { lossless_pps: achieved, cpu_bound_pps }))
    }
}
