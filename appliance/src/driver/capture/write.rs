//! Writes classic pcap.

use std::io::{BufWriter, Write};

use anyhow::{Error, Result};
use pcap_file::{
    DataLink, Endianness,
    pcap::{PcapHeader, PcapTsResolution, PcapWriter, RawPcapPacket},
};

use crate::{MICROSECOND, Nanos, SECOND, frame::Link};

pub struct CaptureWriter<W: Write> {
    writer: PcapWriter<BufWriter<W>>,
    unit: Nanos,
    /// The first failure to write. A stage's output cannot fail, so it is kept until the end.
    error: Option<Error>,
}

impl<W: Write> CaptureWriter<W> {
    pub fn new(out: W, link: Link, fine_times: bool) -> Result<Self> {
        let (ts_resolution, unit) = match fine_times {
            true => (PcapTsResolution::NanoSecond, 1),
            false => (PcapTsResolution::MicroSecond, MICROSECOND),
        };
        let datalink = match link {
            Link::Ethernet => DataLink::ETHERNET,
            Link::Cooked => DataLink::LINUX_SLL,
            Link::Cooked2 => DataLink::LINUX_SLL2,
            Link::Loopback => DataLink::NULL,
            Link::RawIp => DataLink::RAW,
        };
        let endianness = Endianness::Little;
        let header = PcapHeader {
            datalink,
            ts_resolution,
            endianness,
            snaplen: 262_144,
            ..Default::default()
        };
        let writer = PcapWriter::with_header(BufWriter::with_capacity(1 << 16, out), header)?;
        Ok(Self { writer, unit, error: None })
    }

    pub fn write(&mut self, time: Nanos, bytes: &[u8], original_len: usize) {
        let packet = RawPcapPacket {
            ts_sec: (time / SECOND) as u32,
            ts_frac: (time % SECOND / self.unit) as u32,
            incl_len: bytes.len() as u32,
            orig_len: original_len as u32,
            data: bytes.into(),
        };
        if self.error.is_none() {
            self.error = self.writer.write_raw_packet(&packet).err().map(Error::from);
        }
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub fn finish(mut self) -> Result<()> {
        self.error.map_or_else(|| Ok(self.writer.flush()?), Err)
    }
}
