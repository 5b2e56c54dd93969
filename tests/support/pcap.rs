//! Capture files, byte by byte.

use super::{SECOND, Timed};

#[derive(Debug, Clone, Copy, Default)]
pub struct Style {
    pub big_endian: bool,
    pub nanoseconds: bool,
}

impl Style {
    fn words(self, words: &[u32]) -> Vec<u8> {
        words
            .iter()
            .flat_map(|w| if self.big_endian { w.to_be_bytes() } else { w.to_le_bytes() })
            .collect()
    }

    /// Two 16-bit fields as one word.
    fn pair(self, first: u32, second: u32) -> u32 {
        if self.big_endian { first << 16 | second } else { second << 16 | first }
    }

    fn unit(self) -> u64 {
        if self.nanoseconds { 1 } else { 1000 }
    }

    pub fn header(self, link: u32, snaplen: u32) -> Vec<u8> {
        let magic = if self.nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
        self.words(&[magic, self.pair(2, 4), 0, 0, snaplen, link])
    }

    pub fn record(self, time: u64, frame: &[u8], snaplen: u32) -> Vec<u8> {
        let (len, fraction) = (frame.len() as u32, time % SECOND / self.unit());
        let header = self.words(&[(time / SECOND) as u32, fraction as u32, len.min(snaplen), len]);
        [&header, &frame[..len.min(snaplen) as usize]].concat()
    }

    pub fn classic(self, link: u32, snaplen: u32, frames: &Timed) -> Vec<u8> {
        let records = frames.iter().flat_map(|(time, frame)| self.record(*time, frame, snaplen));
        self.header(link, snaplen).into_iter().chain(records).collect()
    }

    pub fn block(self, kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
        let len = 12 + 4 * words.len() as u32 + data.len().next_multiple_of(4) as u32;
        let padding = &[0; 3][..data.len().wrapping_neg() % 4];
        [&self.words(&[kind, len]), &self.words(words), data, padding, &self.words(&[len])].concat()
    }

    /// Each option is its code and its value.
    pub fn options(self, options: &[(u32, &[u8])]) -> Vec<u8> {
        let option = |&(code, value): &(u32, &[u8])| {
            let padding = &[0; 3][..value.len().wrapping_neg() % 4];
            [&self.words(&[self.pair(code, value.len() as u32)]), value, padding].concat()
        };
        options.iter().flat_map(option).chain([0; 4]).collect()
    }

    pub fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.pair(1, 0), !0, !0], &[])
    }

    pub fn interface(self, link: u32, options: &[(u32, &[u8])]) -> Vec<u8> {
        self.block(1, &[self.pair(link, 0), 0], &self.options(options))
    }

    pub fn packet(
        self,
        interface: u32,
        ticks: u64,
        frame: &[u8],
        options: &[(u32, &[u8])],
    ) -> Vec<u8> {
        let len = frame.len() as u32;
        let padding = &[0; 3][..frame.len().wrapping_neg() % 4];
        let data = [frame, padding, &self.options(options)].concat();
        self.block(6, &[interface, (ticks >> 32) as u32, ticks as u32, len, len], &data)
    }

    /// Frame `i` is on interface `i mod links.len()`.
    pub fn next_generation(self, links: &[u32], frames: &Timed) -> Vec<u8> {
        let mut file = self.section();
        for &link in links {
            file.extend(self.interface(link, &[(9, &[if self.nanoseconds { 9 } else { 6 }])]));
        }
        for (index, (time, frame)) in frames.iter().enumerate() {
            file.extend(self.packet((index % links.len()) as u32, time / self.unit(), frame, &[]));
        }
        file.extend(self.block(5, &[0, 0, 0], &[]));
        file
    }
}

pub fn write(frames: &Timed) -> Vec<u8> {
    Style::default().classic(1, 65_535, frames)
}

/// The link type and the frames of a little-endian classic file.
pub fn read(file: &[u8]) -> (u32, Timed) {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let unit = if word(0) == 0xa1b2_3c4d { 1 } else { 1000 };
    let (mut frames, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let (time, len) =
            (u64::from(word(at)) * SECOND + u64::from(word(at + 4)) * unit, word(at + 8) as usize);
        frames.push((time, file[at + 16..][..len].to_vec()));
        at += 16 + len;
    }
    (word(20), frames)
}

/// The frames without their times.
pub fn untimed(frames: &Timed) -> Vec<&[u8]> {
    frames.iter().map(|(_, frame)| &frame[..]).collect()
}
