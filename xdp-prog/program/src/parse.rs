//! Finds a frame's UDP destination. It takes the same shapes as the appliance's `frame` module.

use aya_ebpf::programs::XdpContext;

use crate::layout::{Address, MAX_EXTENSIONS, MAX_TAGS};

const UDP: u8 = 17;

/// A pointer to the `T` at `offset`, if the frame is long enough.
#[inline(always)]
pub fn at<T>(context: &XdpContext, offset: usize) -> Option<*mut T> {
    // The compiler must not reason about this sum: the verifier follows only the plain check.
    let start = core::hint::black_box(context.data() + offset);
    (start + size_of::<T>() <= context.data_end()).then_some(start as *mut T)
}

#[inline(always)]
fn bytes<const N: usize>(context: &XdpContext, offset: usize) -> Option<[u8; N]> {
    // SAFETY: `at` checked that these bytes are in the frame.
    at::<[u8; N]>(context, offset).map(|bytes| unsafe { *bytes })
}

#[inline(always)]
fn number(context: &XdpContext, offset: usize) -> Option<u16> {
    bytes(context, offset).map(u16::from_be_bytes)
}

/// The address and port of a UDP datagram. A fragment has no port.
#[inline(always)]
pub fn destination(context: &XdpContext) -> Option<(Address, Option<u16>)> {
    let (mut kind, mut offset) = (number(context, 12)?, 14);
    for _ in 0..MAX_TAGS {
        if !matches!(kind, 0x8100 | 0x88a8 | 0x9100) {
            break;
        }
        (kind, offset) = (number(context, offset + 2)?, offset + 4);
    }
    match kind {
        0x0800 => ipv4(context, offset),
        0x86dd => ipv6(context, offset),
        0x8864 => match number(context, offset + 6)? {
            0x0021 => ipv4(context, offset + 8),
            0x0057 => ipv6(context, offset + 8),
            _ => None,
        },
        _ => None,
    }
}

#[inline(always)]
fn ipv4(context: &XdpContext, offset: usize) -> Option<(Address, Option<u16>)> {
    let header: [u8; 20] = bytes(context, offset)?;
    if !(0x45..=0x4f).contains(&header[0]) || header[9] != UDP {
        return None;
    }
    let [.., a, b, c, d] = header;
    let address = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, a, b, c, d];
    if header[6] & 0x3f != 0 || header[7] != 0 {
        return Some((address, None));
    }
    Some((address, Some(number(context, offset + 4 * usize::from(header[0] & 15) + 2)?)))
}

#[inline(always)]
fn ipv6(context: &XdpContext, start: usize) -> Option<(Address, Option<u16>)> {
    let [mut next] = bytes(context, start + 6)?;
    let (mut offset, mut port) = (start + 40, None);
    for _ in 0..=MAX_EXTENSIONS {
        let [following, words, high, low] = bytes(context, offset)?;
        match next {
            UDP => port = Some(Some(u16::from_be_bytes([high, low]))),
            44 => port = Some(None),
            0 | 43 | 60 => (next, offset) = (following, offset + 8 + 8 * usize::from(words)),
            _ => return None,
        }
        if port.is_some() {
            break;
        }
    }
    Some((bytes(context, start + 24)?, port?))
}
