//! The binding to ISA-L's kernels.
#![allow(unsafe_code)]

use erasure_isa_l_sys as sys;

/// Which of ISA-L's kernels to use.
#[derive(Debug, Clone, Copy)]
pub enum Dispatch {
    Fastest,
    /// It falls back to the fastest on a CPU without AVX2.
    Avx2,
}

type Init = unsafe extern "C" fn(i32, i32, *mut u8, *mut u8);
type Multiply = unsafe extern "C" fn(i32, i32, i32, *mut u8, *mut *mut u8, *mut *mut u8);

/// A matrix, expanded into the tables that the kernels multiply by.
pub struct IsalTables {
    init: Init,
    multiply: Multiply,
    bytes: Vec<u8>,
    k: usize,
    rows: usize,
}

impl IsalTables {
    pub fn new(dispatch: Dispatch, k: usize, rows: usize) -> Self {
        let (init, multiply): (Init, Multiply) = match dispatch {
            #[cfg(target_arch = "x86_64")]
            Dispatch::Avx2 if is_x86_feature_detected!("avx2") => {
                (sys::ec_init_tables_base, sys::ec_encode_data_avx2)
            }
            _ => (sys::ec_init_tables, sys::ec_encode_data),
        };
        Self { init, multiply, bytes: vec![0; 32 * k * rows], k, rows }
    }

    pub fn set(&mut self, matrix: &[u8]) {
        assert_eq!(matrix.len(), self.k * self.rows);
        // SAFETY: it only reads the matrix, and writes at most 32 bytes for each entry.
        unsafe {
            (self.init)(
                self.k as i32,
                self.rows as i32,
                matrix.as_ptr().cast_mut(),
                self.bytes.as_mut_ptr(),
            )
        }
    }

    /// `inputs` and `outputs` are arrays of columns, which ISA-L takes as arrays of pointers.
    pub fn multiply<const LEN: usize>(
        &mut self,
        inputs: &[&[u8; LEN]],
        outputs: &mut [&mut [u8; LEN]],
    ) {
        assert_eq!((inputs.len(), outputs.len()), (self.k, self.rows));
        let inputs = inputs.as_ptr().cast_mut().cast();
        let outputs = outputs.as_mut_ptr().cast();
        // SAFETY: the counts were checked, every column has `LEN` bytes, and inputs are only read.
        unsafe {
            (self.multiply)(
                LEN as i32,
                self.k as i32,
                self.rows as i32,
                self.bytes.as_mut_ptr(),
                inputs,
                outputs,
            )
        }
    }
}

/// fecwire's matrix, by ISA-L's arithmetic.
pub fn cauchy(k: usize, rows: usize) -> Vec<u8> {
    // SAFETY: it is a pure function.
    let entry = |i: usize| unsafe { sys::gf_inv((255 ^ (i / k) ^ (i % k)) as u8) };
    (0..k * rows).map(entry).collect()
}

/// Inverts a k × k matrix, and destroys it.
pub fn invert(matrix: &mut [u8], inverse: &mut [u8], k: usize) {
    assert!(matrix.len() == k * k && inverse.len() == k * k);
    // SAFETY: both have k × k bytes.
    let singular =
        unsafe { sys::gf_invert_matrix(matrix.as_mut_ptr(), inverse.as_mut_ptr(), k as i32) };
    assert_eq!(singular, 0);
}
