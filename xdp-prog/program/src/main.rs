//! Steers the selected UDP flows into AF_XDP sockets, and passes all else to the bridge.
#![no_std]
#![no_main]

#[path = "../../src/layout.rs"]
mod layout;
mod parse;

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, xdp_action, xdp_md},
    helpers::{bpf_ktime_get_coarse_ns, bpf_xdp_adjust_head, bpf_xdp_get_buff_len},
    macros::{map, xdp},
    maps::{Array, LpmTrie, XskMap, lpm_trie::Key},
    programs::XdpContext,
};
use layout::*;

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(MAX_QUEUES as u32, 0);
#[map]
static STATE: Array<State> = Array::with_max_entries(1, BPF_F_MMAPABLE);
// The loader sizes these two.
#[map]
static DESTINATIONS: LpmTrie<Address, u32> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static PORT_SETS: Array<PortSet> = Array::with_max_entries(1, 0);

/// Two of the functions that this calls are not in every kernel. Where the loader cannot use one,
/// it puts a constant in the call's place.
#[xdp]
pub fn steer(context: XdpContext) -> u32 {
    let Some(state) = STATE.get_ptr_mut(0) else { return xdp_action::XDP_PASS };
    let queue = context.rx_queue_index() as usize;
    let outcome = redirect(&context, state);
    let counter = outcome.map_or_else(|reason| reason.counter(queue), |()| steered(queue));
    // SAFETY: the map's entry outlives the call, and one CPU at a time serves a queue.
    if let Some(count) = unsafe { (*state).get_mut(counter) } {
        *count += 1;
    }
    if outcome.is_err() {
        return xdp_action::XDP_PASS;
    }
    restore_tag(&context);
    xdp_action::XDP_REDIRECT
}

#[inline(always)]
fn redirect(context: &XdpContext, state: *const State) -> Result<(), Pass> {
    let (address, port) = parse::destination(context).ok_or(Pass::Other)?;
    let set = DESTINATIONS.get(Key::new(128, address)).ok_or(Pass::Other)?;
    let port = usize::from(port.ok_or(Pass::Fragment)?);
    if PORT_SETS.get(*set).is_none_or(|ports| ports[port / 64] >> (port % 64) & 1 == 0) {
        return Err(Pass::Other);
    }
    // SAFETY: the map's entry outlives the call. User space writes it, hence the volatile read.
    let word = |index: usize| unsafe { (&raw const (*state)[index]).read_volatile() };
    // SAFETY: the helper takes no arguments.
    if word(OPEN) == 0 || unsafe { bpf_ktime_get_coarse_ns() } >= word(ALIVE_UNTIL) {
        return Err(Pass::Bypass);
    }
    let first_buffer = (context.data_end() - context.data()) as u64;
    // SAFETY: the context is the program's own. The loader's constant for this call is zero.
    let whole = unsafe { bpf_xdp_get_buff_len(context.ctx) }.max(first_buffer);
    if whole > word(MAX_FRAME) || whole > first_buffer && word(TAKES_MULTI_BUFFER) == 0 {
        return Err(Pass::TooLarge);
    }
    let queue = context.rx_queue_index();
    if word(steered(queue as usize)) >= word(steering_limit(queue as usize)) {
        return Err(Pass::RingFull);
    }
    SOCKETS.redirect(queue, 0).map(drop).map_err(|_| Pass::Bypass)
}

/// A socket gets only a frame's bytes, so a VLAN tag that the driver stripped is put back.
#[inline(always)]
fn restore_tag(context: &XdpContext) {
    type VlanTag = unsafe extern "C" fn(*mut xdp_md, *mut [u8; 2], *mut u16) -> i32;
    let (mut protocol, mut control) = ([0; 2], 0);
    // SAFETY: BPF calls a helper by its number, and the loader points this one at a kernel
    // function of this type. The context is the program's own.
    let found = unsafe {
        let vlan_tag = core::mem::transmute::<usize, VlanTag>(VLAN_TAG_CALL as usize);
        vlan_tag(context.ctx, &mut protocol, &mut control) == 0
            && bpf_xdp_adjust_head(context.ctx, -4) == 0
    };
    if let Some(head) = parse::at::<[u16; 8]>(context, 0).filter(|_| found) {
        // SAFETY: `at` checked that these bytes are in the frame.
        unsafe {
            let [_, _, a, b, c, d, e, f] = head.read_unaligned();
            head.write_unaligned([a, b, c, d, e, f, u16::from_ne_bytes(protocol), control.to_be()]);
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this.
    loop {}
}

// The kernel lets only GPL-compatible programs call its functions.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
