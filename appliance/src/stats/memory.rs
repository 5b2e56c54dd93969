//! How much more `--memory` a box would need to protect all its flows.

use serde::Serialize;

/// Estimates in bytes, from what the protected flows take. Both are zero while all flows fit.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct MemoryShortage {
    missing_bytes: usize,
    most_missing_bytes: usize,
}

impl MemoryShortage {
    pub fn missing(&self) -> usize {
        self.missing_bytes
    }

    /// The most that has been missing since the start.
    pub fn most_missing(&self) -> usize {
        self.most_missing_bytes
    }

    pub fn set(&mut self, missing: usize) {
        self.missing_bytes = missing;
        self.most_missing_bytes = self.most_missing_bytes.max(missing);
    }

    /// Workers get equal shares, so the one that lacks the most decides.
    pub fn add(&mut self, other: Self) {
        self.missing_bytes = self.missing_bytes.max(other.missing_bytes);
        self.most_missing_bytes = self.most_missing_bytes.max(other.most_missing_bytes);
    }
}

/// What to tell the user, if any memory is missing.
pub fn memory_warning(missing: usize) -> Option<String> {
    let mib = missing.div_ceil(1 << 20);
    (mib > 0).then(|| {
        format!(
            "the newest flows pass unprotected, for want of memory: add about {mib}M to --memory"
        )
    })
}
