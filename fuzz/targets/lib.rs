//! What the fuzz targets share.

use fecwire::{
    flow::{FlowSelector, Job},
    stage::StageConfig,
};

/// Gives a parity packet a right CRC, which a fuzzer would never find.
pub fn seal(parity: &mut [u8]) {
    if let Some((covered, crc)) = parity.split_last_chunk_mut() {
        *crc = crc_fast::crc32_iscsi(covered).to_be_bytes();
    }
}

/// A stage for all UDP, with limits that a short input can reach.
pub fn settings(job: Job) -> StageConfig {
    StageConfig { max_flows: 4, memory: 1 << 20, ..StageConfig::new(job, &[FlowSelector::any()]) }
}
