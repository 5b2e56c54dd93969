//! Reads pcap and pcapng, gzipped or not, one record at a time.

use std::{
    collections::BTreeSet,
    io::{self, BufReader, Cursor, ErrorKind, Read},
};

use anyhow::{Error, Result, anyhow, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapReader, PcapTsResolution, RawPcapPacket},
};

use super::{
    pcapng::PcapngParser,
    record::{CaptureInterface, CapturePoint, Record, StoredFrame},
};
use crate::{MICROSECOND, Nanos, SECOND, frame::Link, stats::printable};

/// The longest record of classic pcap. It bounds the reader's memory.
const BUFFER: usize = 1 << 20;

/// Classic pcap, which the output is, counts seconds in 32 bits.
const LAST_TIME: Nanos = (u32::MAX as u64 - 3600) * SECOND;

/// In the link type of classic pcap, this bit says that the top four give the FCS in 16-bit words.
const FCS_PRESENT: u32 = 1 << 26;

type CaptureInput<'a> = Box<dyn Read + 'a>;

enum CaptureFormat<'a> {
    Classic(PcapReader<CaptureInput<'a>>),
    NextGeneration(PcapngParser<BufReader<CaptureInput<'a>>>),
}

pub struct CaptureReader<'a> {
    format: CaptureFormat<'a>,
    /// The frames met so far, how many of them were on links that cannot be read, and those links.
    records: u64,
    skipped: u64,
    skipped_link_types: BTreeSet<u16>,
}

fn link(link_type: u16) -> Option<Link> {
    Some(match link_type {
        1 => Link::Ethernet,
        113 => Link::Cooked,
        276 => Link::Cooked2,
        0 | 108 => Link::Loopback,
        12 | 14 | 101 | 228 | 229 => Link::RawIp,
        _ => return None,
    })
}

fn link_names(link_types: &BTreeSet<u16>) -> String {
    let name = |&link_type: &u16| match DataLink::from(u32::from(link_type)) {
        DataLink::Unknown(number) => number.to_string(),
        known => format!("{known:?}"),
    };
    Vec::from_iter(link_types.iter().take(8).map(name)).join(" and ")
}

/// The first four bytes, and the stream with them put back.
fn peek(mut source: CaptureInput) -> io::Result<(Vec<u8>, CaptureInput)> {
    let mut magic = Vec::new();
    source.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(source))))
}

/// Names the cause of a failure to read `what`.
fn explain(error: impl Into<Error>, what: &str) -> Error {
    let error = error.into();
    match error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()) {
        Some(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
            anyhow!(
                "it is truncated: {what} is cut off. Copy it again, or stop tcpdump with Ctrl-C"
            )
        }
        Some(cause) => anyhow!("{what} cannot be read: {cause}"),
        None => anyhow!("{what} is damaged ({}): try to mend it with pcapfix", error.root_cause()),
    }
}

impl<'a> CaptureReader<'a> {
    pub fn new(source: impl Read + 'a) -> Result<Self> {
        let header = "the file header";
        let (mut magic, mut source) = peek(Box::new(source))?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            let unzipped = Box::new(MultiGzDecoder::new(source));
            (magic, source) = peek(unzipped).map_err(|error| explain(error, header))?;
        }
        let format = match magic[..] {
            [] => bail!("it is empty: give a pcap or pcapng file"),
            [0x0a, 0x0d, 0x0d, 0x0a] => CaptureFormat::NextGeneration(
                PcapngParser::new(BufReader::with_capacity(1 << 16, source))
                    .map_err(|e| explain(e, header))?,
            ),
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => CaptureFormat::Classic(
                PcapReader::with_capacity(source, BUFFER).map_err(|e| explain(e, header))?,
            ),
            _ => bail!("it is not a pcap or pcapng capture: convert or unpack it first"),
        };
        Ok(Self { format, records: 0, skipped: 0, skipped_link_types: BTreeSet::new() })
    }

    /// The link of the interfaces met so far, or Ethernet if they differ.
    pub fn link(&self) -> Link {
        let link_types: Vec<u16> = match &self.format {
            CaptureFormat::Classic(reader) => vec![u32::from(reader.header().datalink) as u16],
            CaptureFormat::NextGeneration(parser) => {
                parser.interfaces().iter().map(|interface| interface.link_type()).collect()
            }
        };
        let links = link_types.into_iter().filter_map(link);
        links.reduce(|a, b| if a == b { a } else { Link::Ethernet }).unwrap_or_default()
    }

    /// Whether times are given in another unit than microseconds.
    pub fn has_fine_times(&self) -> bool {
        match &self.format {
            CaptureFormat::Classic(reader) => {
                reader.header().ts_resolution == PcapTsResolution::NanoSecond
            }
            CaptureFormat::NextGeneration(parser) => {
                parser.interfaces().iter().any(|interface| !interface.counts_microseconds())
            }
        }
    }

    /// What to call an interface: the name that the file gives it, or else its number.
    pub fn interface_name(&self, interface: CaptureInterface) -> String {
        let index = match interface {
            CaptureInterface::Described(index) => index,
            CaptureInterface::Indexed(index) => return format!("ifindex {index}"),
        };
        let described = match &self.format {
            CaptureFormat::Classic(_) => None,
            CaptureFormat::NextGeneration(parser) => parser.interfaces().get(index as usize),
        };
        match described.and_then(|described| described.name()) {
            Some(name) => format!("interface {index} ({})", printable(name)),
            None => format!("interface {index}"),
        }
    }

    /// A warning, if frames were left out because their interface has a link that cannot be read.
    pub fn skipped_links(&self) -> Option<String> {
        let links = link_names(&self.skipped_link_types);
        let skipped = self.skipped;
        (skipped > 0 && skipped < self.records).then(|| {
            format!("left out {skipped} of {} frames, whose link type is {links}", self.records)
        })
    }

    /// Reads the next frame into `record`. False at the end.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        let is_classic = matches!(self.format, CaptureFormat::Classic(_));
        loop {
            let number = self.records + 1;
            let failed = |error: Error| explain(error, &format!("record {number}"));
            let packet;
            let stored = match &mut self.format {
                CaptureFormat::Classic(reader) => {
                    let header = reader.header();
                    packet = reader.next_raw_packet().transpose().map_err(|e| failed(e.into()))?;
                    packet.as_ref().map(|packet| classic_frame(header, packet))
                }
                CaptureFormat::NextGeneration(parser) => parser.next_frame().map_err(failed)?,
            };
            let Some(stored) = stored else { break };
            self.records = number;
            if let Some(link) = link(stored.link_type) {
                let time = stored.time.unwrap_or(record.time.into());
                ensure!(time <= LAST_TIME.into(), "record {number} is dated after the year 2105");
                record.time = time.max(0) as Nanos;
                record.fill(link, &stored);
                return Ok(true);
            }
            self.skipped += 1;
            self.skipped_link_types.insert(stored.link_type);
            if is_classic {
                break;
            }
        }
        ensure!(
            self.skipped == 0 || self.skipped < self.records,
            "its link type is {}: capture on Ethernet, on `any` or as raw IP",
            link_names(&self.skipped_link_types)
        );
        Ok(false)
    }
}

fn classic_frame<'a>(header: PcapHeader, packet: &'a RawPcapPacket) -> StoredFrame<'a> {
    let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { MICROSECOND };
    let time = u64::from(packet.ts_sec) * SECOND + u64::from(packet.ts_frac) * unit;
    let link_type = u32::from(header.datalink);
    StoredFrame {
        time: Some(time.into()),
        link_type: link_type as u16,
        bytes: &packet.data,
        original_len: packet.orig_len,
        fcs_len: if link_type & FCS_PRESENT == 0 { 0 } else { 2 * (link_type >> 28) as usize },
        point: CapturePoint::default(),
    }
}
