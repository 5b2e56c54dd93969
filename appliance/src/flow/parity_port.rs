//! The UDP port of a flow's parity, as `--parity-port` gives it.

use fecwire_codec::Scheme;
use std::str::FromStr;

/// Where a flow's parity goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParityPort {
    Fixed(u16),
    /// This far from the media's port, modulo 65,536.
    Offset(i16),
}

impl Default for ParityPort {
    fn default() -> Self {
        Self::Offset(6)
    }
}

impl ParityPort {
    #[inline]
    pub fn of(self, media_port: u16) -> u16 {
        match self {
            Self::Fixed(port) => port,
            Self::Offset(offset) => media_port.wrapping_add_signed(offset),
        }
    }

    /// The port for ST 2022-1's rows, if this is the one for its columns.
    pub fn for_rows(self) -> Self {
        match self {
            Self::Fixed(port) => Self::Fixed(port.wrapping_add(2)),
            Self::Offset(offset) => Self::Offset(offset.wrapping_add(2)),
        }
    }

    /// The port that a scheme uses unless it is told otherwise. The operators' scheme has none.
    pub fn usual(scheme: Scheme) -> Option<Self> {
        match scheme {
            Scheme::Fecwire => Some(Self::default()),
            Scheme::St2022_1 => Some(Self::Offset(2)),
            _ => None,
        }
    }

    /// What is wrong with the parity port for this media port, if anything is.
    pub fn problem(self, media_port: u16) -> Option<&'static str> {
        let port = match self {
            Self::Fixed(port) => Some(port),
            Self::Offset(offset) => media_port.checked_add_signed(offset).filter(|&port| port > 0),
        };
        match port {
            None => Some("outside 1 to 65535"),
            Some(port) => (port == media_port).then_some("the media's own"),
        }
    }
}

impl FromStr for ParityPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.starts_with(['+', '-']) {
            true => text.parse().ok().filter(|&offset| offset != 0).map(Self::Offset),
            false => text.parse().ok().filter(|&port| port != 0).map(Self::Fixed),
        };
        parsed.ok_or_else(|| "give a port such as 4055, or an offset such as +6".into())
    }
}
