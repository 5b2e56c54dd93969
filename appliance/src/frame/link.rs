//! The link layers that frames come in. Ports are Ethernet; captures can be any of these.

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Ethernet,
    /// What `tcpdump -i any` writes, in its older and newer form.
    Cooked,
    Cooked2,
    /// BSD loopback: four bytes of address family.
    Loopback,
    RawIp,
}

impl Link {
    #[inline]
    pub fn header_len(self) -> usize {
        match self {
            Self::Ethernet => 14,
            Self::Cooked => 16,
            Self::Cooked2 => 20,
            Self::Loopback => 4,
            Self::RawIp => 0,
        }
    }

    fn ether_type_offset(self) -> Option<usize> {
        match self {
            Self::Ethernet => Some(12),
            Self::Cooked => Some(14),
            Self::Cooked2 => Some(0),
            Self::Loopback | Self::RawIp => None,
        }
    }

    /// The EtherType of what follows the link header.
    #[inline]
    pub(super) fn ether_type(self, frame: &[u8]) -> Option<u16> {
        match self.ether_type_offset() {
            Some(offset) => super::number(frame, offset),
            None => Some(if frame.get(self.header_len())? >> 4 == 6 { IPV6 } else { IPV4 }),
        }
    }

    /// Moves a frame to another link, with blank addresses. `None` if that link cannot carry it.
    pub fn convert(self, frame: &[u8], to: Self, out: &mut Vec<u8>) -> Option<()> {
        let ether_type = self.ether_type(frame)?;
        out.clear();
        out.resize(to.header_len(), 0);
        match (to.ether_type_offset(), ether_type) {
            (Some(at), _) => out[at..at + 2].copy_from_slice(&ether_type.to_be_bytes()),
            (None, IPV4 | IPV6) => {
                let family = if ether_type == IPV4 { 2 } else { 24 };
                if let Some(byte) = out.first_mut() {
                    *byte = family;
                }
            }
            (None, _) => return None,
        }
        out.extend_from_slice(frame.get(self.header_len()..)?);
        Some(())
    }
}
