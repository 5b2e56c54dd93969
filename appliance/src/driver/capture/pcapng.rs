//! Reads pcapng.
//!
//! It reads only the fields that a frame's bytes, time and origin depend on, and skips all else
//! unchecked. Real files have names in old code pages, reserved fields that are not zero and blocks
//! of their maker's own, and a parser that checks those refuses files which Wireshark opens.

use std::io::{self, BufRead, ErrorKind, Read};

use anyhow::{Context, Result, bail, ensure};

use super::record::{CaptureInterface, CapturePoint, FrameDirection, StoredFrame};
use crate::SECOND;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
const PACKET_FLAGS: u16 = 2;

/// The `if_tsresol` of microseconds, which is the default.
const MICROSECONDS: u8 = 6;

/// These bound the reader's memory. What a block has beyond `MAX_KEPT` bytes is skipped.
const MAX_KEPT: usize = 1 << 20;
const MAX_INTERFACES: usize = 1 << 16;
const MAX_NAME: usize = 64;

/// The byte order of a section.
#[derive(Debug, Clone, Copy)]
enum SectionOrder {
    Big,
    Little,
}

impl SectionOrder {
    /// The `N` bytes at an offset, with the most significant first.
    fn field<const N: usize>(self, bytes: &[u8], at: usize) -> Option<[u8; N]> {
        let mut field = *bytes.get(at..)?.first_chunk::<N>()?;
        if matches!(self, Self::Little) {
            field.reverse();
        }
        Some(field)
    }

    fn u16(self, bytes: &[u8], at: usize) -> Result<u16> {
        self.field(bytes, at).map(u16::from_be_bytes).context("a block is too short")
    }

    fn u32(self, bytes: &[u8], at: usize) -> Result<u32> {
        self.field(bytes, at).map(u32::from_be_bytes).context("a block is too short")
    }

    /// The value of an option. The list is taken to end where an option overruns its block.
    fn option(self, mut options: &[u8], code: u16) -> Option<&[u8]> {
        loop {
            let found = self.u16(options, 0).ok().filter(|&found| found != 0)?;
            let len = usize::from(self.u16(options, 2).ok()?);
            if found == code {
                return options.get(4..4 + len);
            }
            options = options.get(4 + len.next_multiple_of(4)..)?;
        }
    }
}

#[derive(Debug)]
pub(super) struct DescribedInterface {
    link_type: u16,
    snaplen: u32,
    name: Option<String>,
    /// A tick is 10 to the minus this of a second or, if the top bit is set, 2 to the minus the rest.
    resolution: u8,
    offset_seconds: i64,
    fcs_len: usize,
}

impl DescribedInterface {
    fn parse(body: &[u8], order: SectionOrder) -> Result<Self> {
        let option = |code| order.option(body.get(8..)?, code);
        let byte = |code| option(code)?.first().copied();
        let name = option(IF_NAME).map(|name| {
            let name = String::from_utf8_lossy(name);
            name.trim_end_matches('\0').chars().take(MAX_NAME).collect()
        });
        let offset = option(IF_TSOFFSET).and_then(|value| order.field(value, 0));
        // The format gives this length in bits, but its own example is in bytes. Writers do either.
        let fcs_len = usize::from(byte(IF_FCSLEN).unwrap_or(0));
        Ok(Self {
            link_type: order.u16(body, 0)?,
            snaplen: order.u32(body, 4)?,
            name,
            resolution: byte(IF_TSRESOL).unwrap_or(MICROSECONDS),
            offset_seconds: offset.map_or(0, i64::from_be_bytes),
            fcs_len: if fcs_len < 8 { fcs_len } else { fcs_len / 8 },
        })
    }

    pub fn link_type(&self) -> u16 {
        self.link_type
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub fn counts_microseconds(&self) -> bool {
        self.resolution == MICROSECONDS
    }

    fn nanoseconds(&self, ticks: u64) -> i128 {
        let base: i128 = if self.resolution & 0x80 == 0 { 10 } else { 2 };
        let ticks_in_second = base.saturating_pow((self.resolution & 0x7f).into());
        let second = i128::from(SECOND);
        i128::from(ticks) * second / ticks_in_second + i128::from(self.offset_seconds) * second
    }
}

pub(super) struct PcapngParser<R> {
    input: R,
    order: SectionOrder,
    /// Those of the current section.
    interfaces: Vec<DescribedInterface>,
    /// The last block, without its type and its two lengths.
    body: Vec<u8>,
}

impl<R: BufRead> PcapngParser<R> {
    /// Reads the first section's header.
    pub fn new(input: R) -> Result<Self> {
        let order = SectionOrder::Little;
        let mut parser = Self { input, order, interfaces: Vec::new(), body: Vec::new() };
        parser.read_block()?;
        Ok(parser)
    }

    pub fn interfaces(&self) -> &[DescribedInterface] {
        &self.interfaces
    }

    pub fn next_frame(&mut self) -> Result<Option<StoredFrame<'_>>> {
        while !self.input.fill_buf()?.is_empty() {
            match self.read_block()? {
                INTERFACE_DESCRIPTION => {
                    ensure!(self.interfaces.len() < MAX_INTERFACES, "it has too many interfaces");
                    self.interfaces.push(DescribedInterface::parse(&self.body, self.order)?);
                }
                ENHANCED_PACKET => {
                    return self.timed_frame(self.order.u32(&self.body, 0)?).map(Some);
                }
                OBSOLETE_PACKET => {
                    return self.timed_frame(self.order.u16(&self.body, 0)?.into()).map(Some);
                }
                SIMPLE_PACKET => return self.simple_frame().map(Some),
                _ => {}
            }
        }
        Ok(None)
    }

    fn read_word(&mut self) -> io::Result<[u8; 4]> {
        let mut word = [0; 4];
        self.input.read_exact(&mut word)?;
        Ok(word)
    }

    /// Reads a block into `body`, and gives its type.
    fn read_block(&mut self) -> Result<u32> {
        let block_type = self.order.u32(&self.read_word()?, 0)?;
        let length = self.read_word()?;
        let mut framing = 12;
        if block_type == SECTION_HEADER {
            self.order = match self.read_word()? {
                [0x1a, 0x2b, 0x3c, 0x4d] => SectionOrder::Big,
                [0x4d, 0x3c, 0x2b, 0x1a] => SectionOrder::Little,
                _ => bail!("a section has no byte-order mark"),
            };
            self.interfaces.clear();
            framing += 4;
        }
        // Some writers pad a block, and leave the padding out of its length.
        let order = self.order;
        let padded = |word: [u8; 4]| order.u32(&word, 0).map(|n| u64::from(n).next_multiple_of(4));
        let length = padded(length)?;
        let body_len = length.checked_sub(framing).context("a block is too short")?;
        self.body.resize(body_len.min(MAX_KEPT as u64) as usize, 0);
        self.input.read_exact(&mut self.body)?;
        let excess = body_len - self.body.len() as u64;
        if excess > 0 && io::copy(&mut self.input.by_ref().take(excess), &mut io::sink())? < excess
        {
            bail!(io::Error::from(ErrorKind::UnexpectedEof));
        }
        ensure!(padded(self.read_word()?)? == length, "a block's two lengths differ");
        if block_type == SECTION_HEADER {
            let version = order.u16(&self.body, 0)?;
            ensure!(version == 1, "a section is of pcapng version {version}");
        }
        Ok(block_type)
    }

    fn interface(&self, index: u32) -> Result<&DescribedInterface> {
        self.interfaces.get(index as usize).context("it names an unknown interface")
    }

    fn timed_frame(&self, index: u32) -> Result<StoredFrame<'_>> {
        let interface = self.interface(index)?;
        let word = |at| self.order.u32(&self.body, at);
        let ticks = u64::from(word(4)?) << 32 | u64::from(word(8)?);
        let original_len = word(16)?;
        let len = word(12)? as usize;
        let bytes = self.body[20..].get(..len).context("a frame is longer than its block")?;
        let options = self.body.get(20 + len.next_multiple_of(4)..).unwrap_or_default();
        let flags = self.order.option(options, PACKET_FLAGS);
        let flags = flags.and_then(|value| self.order.u32(value, 0).ok()).unwrap_or(0);
        let direction = match flags & 3 {
            1 => Some(FrameDirection::Inbound),
            2 => Some(FrameDirection::Outbound),
            _ => None,
        };
        let own_fcs_len = (flags >> 5 & 15) as usize;
        Ok(StoredFrame {
            time: Some(interface.nanoseconds(ticks)),
            link_type: interface.link_type,
            bytes,
            original_len,
            fcs_len: if own_fcs_len > 0 { own_fcs_len } else { interface.fcs_len },
            point: CapturePoint { interface: Some(CaptureInterface::Described(index)), direction },
        })
    }

    fn simple_frame(&self) -> Result<StoredFrame<'_>> {
        let interface = self.interface(0)?;
        let original_len = self.order.u32(&self.body, 0)?;
        // The block does not say where its padding starts.
        let snaplen = if interface.snaplen == 0 { u32::MAX } else { interface.snaplen };
        let padded = &self.body[4..];
        Ok(StoredFrame {
            time: None,
            link_type: interface.link_type,
            bytes: &padded[..padded.len().min(original_len.min(snaplen) as usize)],
            original_len,
            fcs_len: interface.fcs_len,
            point: CapturePoint {
                interface: Some(CaptureInterface::Described(0)),
                direction: None,
            },
        })
    }
}
