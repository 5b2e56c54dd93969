//! Making a frame from another's head: parity and repaired packets take the media's path.

use super::{Address, Head, Link, checksum};

impl Head {
    /// Makes `frame` a valid datagram to `port`. Its payload is in place behind room for `head`,
    /// which these offsets describe. `id_step` is added to the IPv4 identification.
    #[inline]
    pub fn wrap(&self, head: &[u8], port: u16, id_step: u16, frame: &mut [u8]) {
        let (ip, udp, end) = (usize::from(self.ip), usize::from(self.udp), frame.len());
        frame[..head.len()].copy_from_slice(head);
        let mut set = |at: usize, value: usize| {
            frame[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
        };
        let old = |at: usize| usize::from(u16::from_be_bytes([head[at], head[at + 1]]));
        set(udp + 2, port.into());
        set(udp + 4, end - udp);
        if self.pppoe {
            set(ip - 4, end - ip + 2);
        }
        if self.v6 {
            set(ip + 4, end - ip - 40);
        } else {
            let id = (old(ip + 4) + usize::from(id_step)) & 0xffff;
            set(ip + 2, end - ip);
            set(ip + 4, id);
            // Summed from `head`: reading back the fields just written would stall the CPU.
            let changed = u64::from(((end - ip) as u16).to_be()) + u64::from((id as u16).to_be());
            let kept =
                [ip..ip + 2, ip + 6..ip + 10, ip + 12..udp].map(|at| checksum::sum(&head[at]));
            let sum = checksum::fold(changed + kept.iter().sum::<u64>());
            set(ip + 10, usize::from(!u16::from_be_bytes(sum)));
        }
        // A sender that uses no checksum gets none.
        if old(udp + 6) != 0 {
            self.set_udp_checksum(frame);
        }
    }

    /// Changes a head's multicast destination, and its Ethernet address to match. Checksums are
    /// left to [`Self::wrap`].
    pub fn regroup(&self, link: Link, head: &mut [u8], group: Address) {
        let (ip, octets) = (usize::from(self.ip), group.0.to_be_bytes());
        let [.., a, b, c, d] = octets;
        let (at, address, mac) = match self.v6 {
            true => (ip + 24, &octets[..], [0x33, 0x33, a, b, c, d]),
            false => (ip + 16, &octets[12..], [1, 0, 0x5e, b & 0x7f, c, d]),
        };
        head[at..at + address.len()].copy_from_slice(address);
        if link == Link::Ethernet && head[0] & 1 == 1 {
            head[..6].copy_from_slice(&mac);
        }
    }

    /// `frame` ends where the datagram does.
    #[inline]
    pub(super) fn set_udp_checksum(&self, frame: &mut [u8]) {
        let udp = usize::from(self.udp);
        let sum = checksum::sum_long(&frame[self.size()..])
            + self.pseudo_sum(frame)
            + checksum::sum(&frame[udp..udp + 6]);
        let field = checksum::fold(sum).map(|byte| !byte);
        frame[udp + 6..udp + 8].copy_from_slice(&if field == [0; 2] { [0xff; 2] } else { field });
    }

    #[inline]
    pub(super) fn pseudo_sum(&self, frame: &[u8]) -> u64 {
        let (ip, to) = (usize::from(self.ip), usize::from(self.final_destination));
        let addresses = match self.v6 {
            true => checksum::sum(&frame[ip + 8..ip + 24]) + checksum::sum(&frame[to..to + 16]),
            false => checksum::sum(&frame[ip + 12..ip + 20]),
        };
        let length = (frame.len() - usize::from(self.udp)) as u16;
        addresses + u64::from(u16::from(super::UDP).to_be()) + u64::from(length.to_be())
    }
}
