//! Figures 10 and 11 of Li, Zhu, Begen and Girod: the picture that viewers get when they repair
//! each other's bursts, with exact packets and with SLEP.
//!
//! All viewers watch one programme. Some have just departed, and the server still lists them. As in
//! the paper, a viewer whose peers fail it does not turn to the server.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use anyhow::Result;
use fecwire_codec::Scheme;
use serde::Serialize;

use crate::{
    MILLISECOND, Nanos, SECOND,
    config::Settings,
    driver::sim::{
        AccessNetwork, AccessObserver, LineConfig, LineLoss, SERVER_ADDRESS, line_address,
    },
    repair::{AnswerMode, HmacKey, Offer},
    stage::StageConfig,
    stats::{Mode, titled_table},
    tools::lab::{
        h264::{H264Profile, RawVideo, RtpVideo, psnr_of_errors},
        study::{each, stage},
        traffic::{self, CHANNEL, HEAD, RTP_HEADER},
    },
};

/// The paper's Table 1, and the captions of its figures. A block takes about 50 ms.
const FRAMES: usize = 100;
const STREAM_RATE: f64 = 5e6;
const SERVER_RATE: f64 = 1e6;
const LINE_DELAY: Nanos = 20 * MILLISECOND;
const LOSS: LineLoss = LineLoss::Bursts { length: 8 * MILLISECOND, gap: 2 * SECOND };
const K: usize = 22;

/// Packets of filler data go before the video, while viewers join, and after it.
const FILLERS: usize = 750;
const FILLER_INTERVAL: Nanos = 2 * MILLISECOND;
const FILLER_UNIT: [u8; 2] = [12, 0x80];

#[derive(Debug, Clone, Copy, Serialize)]
pub struct JointCase {
    pub figure: u8,
    pub peers: &'static str,
    /// The paper's β and L.
    ratio: f64,
    redundancy: f64,
    is_coded: bool,
    n: usize,
    /// The share of the listed peers that have departed.
    departed: f64,
    /// What each line keeps for repairs in each direction, as a share of the stream's rate.
    repair_share: f64,
}

pub const PEER_MODES: [&str; 2] = ["PAR-CT", "PAR-DT"];

fn cases() -> Vec<JointCase> {
    let of_figure = |figure, peers| {
        // The least forward parity is one packet a block, which is 5% at full size.
        let (ways, departed, repair_share) = match figure {
            10 => ([(0.5, 1.5, true, 2), (1.0, 1.5, true, 1), (1.0, 2.0, false, 1)], 0.1, 0.05),
            _ => ([(0.5, 2.0, true, 1), (1.0, 1.0, true, 1), (1.0, 2.0, true, 1)], 0.15, 0.1),
        };
        ways.map(|(ratio, redundancy, is_coded, parity)| {
            let n = K + parity;
            JointCase { figure, peers, ratio, redundancy, is_coded, n, departed, repair_share }
        })
    };
    let figures = [10, 11].map(|figure| PEER_MODES.map(|peers| of_figure(figure, peers)));
    figures.as_flattened().concat()
}

/// How what one viewer got differs from the video: each packet that is lost, or is a stand-in.
type Differences = BTreeMap<usize, Option<Vec<u8>>>;

/// Keeps each line's differences up to date, starting from every packet lost.
struct Screens<'a> {
    video: &'a RtpVideo,
    lines: Vec<Differences>,
}

impl AccessObserver for Screens<'_> {
    fn delivered(&mut self, line: usize, _: Nanos, frame: &[u8]) {
        let packet = &frame[HEAD..];
        let number = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
        match self.video.packets.get(number) {
            Some((_, sent)) if sent == packet => self.lines[line].remove(&number),
            Some(_) => self.lines[line].insert(number, Some(packet.to_vec())),
            None => None,
        };
    }
}

impl JointCase {
    pub fn name(&self) -> String {
        let coding = if self.is_coded { "coded" } else { "uncoded" };
        format!("β = {}, {coding}, L = {}", self.ratio, self.redundancy)
    }

    fn stage(&self, mode: Mode, line: usize) -> Result<StageConfig> {
        let settings = Settings {
            scheme: if self.ratio < 1.0 { Scheme::Slep } else { Scheme::Fecwire },
            slep_ratio: self.ratio,
            k: K,
            n: self.n,
            cache: Duration::from_millis(600),
            // The budget counts packets, and coarse ones are shorter.
            repair_budget: self.repair_share / self.ratio,
            repair_key: Some("key".into()),
            repair_listen: (mode == Mode::Encode).then_some(SERVER_ADDRESS),
            repair_from: Some(SERVER_ADDRESS),
            peer_listen: Some(line_address(line)),
            ..Settings::default()
        };
        let mut config = stage(mode, &settings)?;
        // The secrets would otherwise be random, and so would the choice of peers.
        if let Some(server) = &mut config.repair.server {
            let is_central = self.peers == PEER_MODES[0];
            let mode = if is_central { AnswerMode::Central } else { AnswerMode::Distributed };
            server.offer = Offer { mode, redundancy: self.redundancy };
            server.secret = HmacKey::new(b"the same in every run");
        }
        if let Some(client) = &mut config.repair.client {
            client.secret = HmacKey::new(&line.to_be_bytes());
            if let Some(peer) = &mut client.peer {
                peer.is_coded = self.is_coded;
                peer.falls_back = false;
            }
        }
        Ok(config)
    }

    /// Gives what each viewer that stayed has got.
    fn run(&self, video: &RtpVideo, viewers: usize) -> Result<Vec<Differences>> {
        let encoder = self.stage(Mode::Encode, 0)?;
        let server_rate = (self.figure == 11).then_some(SERVER_RATE);
        let mut network = AccessNetwork::new(&encoder, None, LINE_DELAY, server_rate);
        let rate = Some(self.repair_share * STREAM_RATE);
        for line in 0..viewers {
            let group = IpAddr::from(*CHANNEL.ip()).into();
            let seed = line as u64;
            network.add_line(&LineConfig { group, loss: LOSS, seed, uplink: rate, downlink: rate });
            network.set_decoder(line, Some(&self.stage(Mode::Decode, line)?));
        }
        let all_lost = (0..video.packets.len()).map(|number| (number, None)).collect();
        let mut screens = Screens { video, lines: vec![all_lost; viewers] };
        let staying = viewers - (self.departed * viewers as f64).round() as usize;
        let mut frame = Vec::new();
        for (at, (time, packet)) in with_fillers(video).iter().enumerate() {
            if at == FILLERS {
                (staying..viewers).for_each(|line| network.set_decoder(line, None));
            }
            traffic::frame(CHANNEL, packet, &mut frame);
            network.push(*time, &frame, &mut screens);
        }
        screens.lines.truncate(staying);
        Ok(screens.lines)
    }
}

fn with_fillers(video: &RtpVideo) -> Vec<(Nanos, Vec<u8>)> {
    let filler = |model: &[u8], number: usize| {
        let mut packet = [&model[..RTP_HEADER], &FILLER_UNIT].concat();
        packet[2..4].copy_from_slice(&(number as u16).to_be_bytes());
        packet
    };
    let packets = &video.packets;
    let (end, last) = &packets[packets.len() - 1];
    let time = |fillers: usize| fillers as Nanos * FILLER_INTERVAL;
    let before = (0..FILLERS).map(|at| (time(at), filler(&packets[0].1, at.wrapping_sub(FILLERS))));
    let during = packets.iter().map(|(own, packet)| (time(FILLERS) + own, packet.clone()));
    let after = (0..FILLERS).map(|at| (end + time(FILLERS + at), filler(last, packets.len() + at)));
    before.chain(during).chain(after).collect()
}

#[derive(Serialize)]
pub struct JointRow {
    #[serde(flatten)]
    pub case: JointCase,
    approximated: usize,
    lost: usize,
    psnr: f64,
    /// The PSNR of every frame of every viewer that stayed, from the lowest.
    pub frame_psnrs: Vec<f64>,
}

pub fn measure(raw: &RawVideo, viewers: usize) -> Result<Vec<JointRow>> {
    let raw = raw.first(FRAMES);
    let video = raw.encode(H264Profile::Baseline)?;
    let cases = cases();
    let outcomes = each(&cases, |case| case.run(&video, viewers))?;
    // Many viewers get just the same packets, which are decoded only once.
    let mut distinct: Vec<&Differences> = outcomes.iter().flatten().collect();
    distinct.sort();
    distinct.dedup();
    let errors = each(&distinct, |differences| {
        let packets = video.packets.iter().enumerate();
        let received = packets.filter_map(|(number, (_, sent))| match differences.get(&number) {
            Some(other) => other.clone(),
            None => Some(sent.clone()),
        });
        Ok(raw.view(&video, &received.collect::<Vec<_>>())?.into_errors())
    })?;
    let errors: BTreeMap<&Differences, Vec<f64>> = distinct.into_iter().zip(errors).collect();
    let row = |(case, lines): (JointCase, &Vec<Differences>)| {
        let frames: Vec<f64> = lines.iter().flat_map(|line| &errors[line]).copied().collect();
        let mut frame_psnrs: Vec<f64> = frames.chunks(1).map(psnr_of_errors).collect();
        frame_psnrs.sort_by(f64::total_cmp);
        let packets = || lines.iter().flat_map(Differences::values);
        let approximated = packets().flatten().count();
        let lost = packets().count() - approximated;
        JointRow { case, approximated, lost, psnr: psnr_of_errors(&frames), frame_psnrs }
    };
    Ok(cases.into_iter().zip(&outcomes).map(row).collect())
}

pub fn text(rows: &[JointRow]) -> String {
    let line = |JointRow { case, approximated, lost, psnr, frame_psnrs }: &JointRow| {
        let name = format!("Figure {}, {}, {}", case.figure, case.peers, case.name());
        let [all, worst] =
            [*psnr, frame_psnrs[frame_psnrs.len() / 100]].map(|own| format!("{own:.1} dB"));
        [name, approximated.to_string(), lost.to_string(), all, worst]
    };
    titled_table(
        "repair from peers|approximated|lost|all frames|1% are below",
        rows.iter().map(line),
    )
}
