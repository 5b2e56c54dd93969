//! Reads pcap and pcapng, gzipped or not, one record at a time.

use std::{
    io::{self, Cursor, ErrorKind, Read},
    time::Duration,
};

use anyhow::{Error, Result, anyhow, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapReader, PcapTsResolution},
    pcapng::{
        PcapNgReader,
        blocks::{
            Block,
            interface_description::{InterfaceDescriptionOption, InterfaceTsResolution},
        },
    },
};

use crate::{MICROSECOND, Nanos, SECOND, frame::Link};

/// The longest record or block. It bounds the reader's memory.
const BUFFER: usize = 1 << 20;

/// The pcapng reader keeps every interface that a section describes, so their size is limited.
const MAX_INTERFACE_BYTES: u64 = 4 << 20;

/// Classic pcap, which the output is, counts seconds in 32 bits.
const LAST_SECOND: u64 = u32::MAX as u64 - 3600;

type CaptureInput<'a> = Box<dyn Read + 'a>;

#[derive(Debug, Default)]
pub struct Record {
    pub time: Nanos,
    pub link: Link,
    pub bytes: Vec<u8>,
    /// The frame's length on the wire, which a short snaplen makes more than `bytes` has.
    pub original_len: usize,
}

enum CaptureFormat<'a> {
    Classic(PcapReader<CaptureInput<'a>>),
    NextGeneration(PcapNgReader<CaptureInput<'a>>),
}

pub struct CaptureReader<'a> {
    format: CaptureFormat<'a>,
    records: u64,
    interface_bytes: u64,
}

fn link(data_link: DataLink) -> Result<Link> {
    Ok(match u32::from(data_link) & 0xffff {
        1 => Link::Ethernet,
        113 => Link::Cooked,
        276 => Link::Cooked2,
        0 | 108 => Link::Loopback,
        12 | 14 | 101 | 228 | 229 => Link::RawIp,
        _ => bail!("its link type is {data_link:?}: capture on Ethernet, on `any` or as raw IP"),
    })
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
                PcapNgReader::with_capacity(source, BUFFER).map_err(|e| explain(e, header))?,
            ),
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => CaptureFormat::Classic(
                PcapReader::with_capacity(source, BUFFER).map_err(|e| explain(e, header))?,
            ),
            _ => bail!("it is not a pcap or pcapng capture: convert or unpack it first"),
        };
        Ok(Self { format, records: 0, interface_bytes: 0 })
    }

    /// The link of the interfaces met so far, or Ethernet if they differ.
    pub fn link(&self) -> Link {
        let links: Vec<DataLink> = match &self.format {
            CaptureFormat::Classic(reader) => vec![reader.header().datalink],
            CaptureFormat::NextGeneration(reader) => {
                reader.interfaces().iter().map(|i| i.linktype).collect()
            }
        };
        let links = links.into_iter().filter_map(|data_link| link(data_link).ok());
        links.reduce(|a, b| if a == b { a } else { Link::Ethernet }).unwrap_or_default()
    }

    /// Whether times are given in another unit than microseconds.
    pub fn has_fine_times(&self) -> bool {
        match &self.format {
            CaptureFormat::Classic(reader) => {
                reader.header().ts_resolution == PcapTsResolution::NanoSecond
            }
            CaptureFormat::NextGeneration(reader) => {
                reader.interfaces().iter().flat_map(|interface| &interface.options).any(|option| {
                    matches!(option, InterfaceDescriptionOption::IfTsResol(unit)
                        if *unit != InterfaceTsResolution::MICRO)
                })
            }
        }
    }

    /// Reads the next frame into `record`. False at the end.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        self.records += 1;
        let number = self.records;
        let previous = Duration::from_nanos(record.time);
        let failed = |error: Error| explain(error, &format!("record {number}"));
        let mut keep = |time: Duration, data_link, bytes: &[u8], original_len: u32| {
            ensure!(time.as_secs() <= LAST_SECOND, "record {number} is dated after the year 2105");
            record.time = time.as_nanos() as Nanos;
            record.link = link(data_link)?;
            record.original_len = bytes.len().max(original_len as usize);
            bytes.clone_into(&mut record.bytes);
            Ok(true)
        };
        match &mut self.format {
            CaptureFormat::Classic(reader) => {
                let PcapHeader { datalink: data_link, ts_resolution, .. } = reader.header();
                let unit =
                    if ts_resolution == PcapTsResolution::NanoSecond { 1 } else { MICROSECOND };
                let Some(packet) = reader.next_raw_packet() else { return Ok(false) };
                let packet = packet.map_err(|error| failed(error.into()))?;
                let time = u64::from(packet.ts_sec) * SECOND + u64::from(packet.ts_frac) * unit;
                keep(Duration::from_nanos(time), data_link, &packet.data, packet.orig_len)
            }
            CaptureFormat::NextGeneration(reader) => loop {
                let before = reader.bytes_parsed();
                let Some(block) = reader.next_block() else { return Ok(false) };
                let (block, state) = block.map_err(|error| failed(error.into()))?;
                let (interface, time, data, len) = match block {
                    Block::EnhancedPacket(p) => {
                        (p.interface_id, p.timestamp, p.data, p.original_len)
                    }
                    Block::Packet(p) => {
                        (p.interface_id.into(), p.timestamp, p.data, p.original_len)
                    }
                    Block::SimplePacket(p) => (0, previous, p.data, p.original_len),
                    Block::InterfaceDescription(_) => {
                        self.interface_bytes += reader.bytes_parsed() - before;
                        ensure!(
                            self.interface_bytes <= MAX_INTERFACE_BYTES,
                            "it describes too many interfaces: split it"
                        );
                        continue;
                    }
                    Block::SectionHeader(_) => {
                        self.interface_bytes = 0;
                        continue;
                    }
                    _ => continue,
                };
                let Some(interface) = state.interfaces().get(interface as usize) else {
                    return Err(failed(anyhow!("it names an unknown interface")));
                };
                // A simple packet block keeps its padding.
                let data = data.get(..len as usize).filter(|_| len > 0).unwrap_or(&data);
                return keep(time, interface.linktype, data, len);
            },
        }
    }
}
