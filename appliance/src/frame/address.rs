//! IP addresses and prefixes, in one form for IPv4 and IPv6.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

/// An IPv6 address, or an IPv4 address mapped into IPv6.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(pub u128);

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().into(),
            IpAddr::V6(address) => address.into(),
        })
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(address.0).to_canonical()
    }
}

/// The addresses that start with the first `len` bits of `address`, whose other bits are zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Prefix {
    pub address: Address,
    pub len: u32,
}

impl Prefix {
    pub const ANY: Self = Self { address: Address(0), len: 0 };

    pub fn new(address: Address, len: u32) -> Self {
        Self { address: Address(address.0 & !u128::MAX.unbounded_shr(len)), len }
    }

    /// Reads a prefix that is part of a flow, where empty text stands for any address.
    pub fn parse_or_any(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Ok(Prefix::ANY);
        }
        let bare = text.replace(['[', ']'], "");
        let (address, len) = bare.split_once('/').map_or((&*bare, None), |(a, len)| (a, Some(len)));
        let address: IpAddr = address.parse().map_err(|_| not_an_address(text))?;
        let bits = if address.is_ipv4() { 32 } else { 128 };
        let len = match len {
            // Players write the unspecified address for "whichever is mine".
            None if address.is_unspecified() => 0,
            None => bits,
            Some(len) => (len.parse().ok().filter(|&len| len <= bits))
                .ok_or_else(|| format!("/{len} is not a prefix length: choose 0 to {bits}"))?,
        };
        Ok(Prefix::new(address.into(), 128 - bits + len))
    }

    /// The address, if it has just one.
    pub fn host(&self) -> Option<Address> {
        (self.len == 128).then_some(self.address)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other.address) || other.contains(self.address)
    }

    pub fn contains(&self, address: Address) -> bool {
        Self::new(address, self.len) == *self
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (IpAddr::from(self.address), self.len) {
            (_, 0) => Ok(()),
            (IpAddr::V4(address), 128) => write!(f, "{address}"),
            (IpAddr::V4(address), len) => write!(f, "{address}/{}", len - 96),
            (IpAddr::V6(address), 128) => write!(f, "[{address}]"),
            (IpAddr::V6(address), len) => write!(f, "[{address}]/{len}"),
        }
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = Self::parse_or_any(text.trim()).ok().filter(|_| !text.trim().is_empty());
        parsed.ok_or_else(|| "give an address or a prefix, such as 10.0.0.0/8".into())
    }
}

pub fn not_an_address(text: &str) -> String {
    format!(
        "{text:?} is not an IP address: write a flow like 239.1.1.1:5000, \
         239.1.0.0/16:5000-5100, [ff3e::1]:5000 or multicast"
    )
}
