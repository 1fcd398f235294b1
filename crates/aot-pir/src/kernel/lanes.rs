//! What an instruction set must provide.
//!
//! Everything between a kernel's `run` and these methods is `#[inline(always)]` and free of closures: code
//! left out of line would be compiled without the instruction set. Inner loops count indices, because the
//! compiler leaves `zip` out of line there and then keeps the sums in memory.

use super::twiddles::Twiddles;
use crate::params::Q;

/// How many readable bytes [`Vectors::load_packed`] needs from the start of a group.
pub const PACKED_PADDING: usize = 64;

/// The most products in one [`Lanes::Sum`].
pub const MAX_TERMS: usize = 32;

/// An 8 × 8 matrix of values.
pub type Block = [u64; 64];

/// An algorithm that can run on any instruction set.
pub trait Job {
    fn run<L: Lanes>(self, lanes: L);
}

/// A constant factor, with its quotient by Q precomputed in the form that the kernel likes.
#[derive(Clone, Copy)]
pub struct Twiddle<V> {
    pub value: V,
    pub quotient: V,
}

/// Operations on vectors of 64-bit lanes. Having a value of the type proves that the CPU can run them.
pub trait Vectors: Copy {
    /// The lanes in a vector: a divisor of 8.
    const WIDTH: usize;
    type Vector: Copy;

    fn splat(self, value: u64) -> Self::Vector;
    fn load(self, values: &[u64]) -> Self::Vector;
    fn store(self, vector: Self::Vector, values: &mut [u64]);
    /// One byte into each lane.
    fn load_bytes(self, bytes: &[u8]) -> Self::Vector;
    /// From a group of eight 50-bit values, those from number `first` on.
    fn load_packed(self, group: &[u8; PACKED_PADDING], first: usize) -> Self::Vector;
    /// The eight columns of the `WIDTH` rows from `first_row` on.
    fn load_columns(self, block: &Block, first_row: usize) -> [Self::Vector; 8];
    /// Hints that the byte at `offset`, which may be out of bounds, will soon be read.
    fn prefetch(self, bytes: &[u8], offset: usize);
    /// The same into the second cache only, which lets many more fetches be under way at once.
    fn prefetch_far(self, bytes: &[u8], offset: usize);

    fn add(self, x: Self::Vector, y: Self::Vector) -> Self::Vector;
    fn sub(self, x: Self::Vector, y: Self::Vector) -> Self::Vector;
    fn bit_field(self, x: Self::Vector, shift: u32, bits: u32) -> Self::Vector;
    /// Brings a value below 2·`bound` below `bound`.
    fn reduce_once(self, x: Self::Vector, bound: u64) -> Self::Vector;
}

/// Arithmetic modulo Q. Transforms and products work on values in a form of the kernel's own choosing.
pub trait Lanes: Vectors {
    /// An unreduced sum of products.
    type Sum: Copy;

    fn twiddles(self) -> &'static Twiddles;
    /// From an integer below 2Q to the working form.
    fn enter(self, x: Self::Vector) -> Self::Vector;
    /// x − `centre`, for integers below 2^16, in the form that a forward transform starts from.
    #[inline(always)]
    fn enter_small(self, x: Self::Vector, centre: u64) -> Self::Vector {
        self.enter(self.add(x, self.splat(Q - centre)))
    }
    /// An integer below Q, in the form that a forward transform starts from.
    #[inline(always)]
    fn enter_large(self, x: Self::Vector) -> Self::Vector {
        self.enter(x)
    }
    /// From the working form to an integer below Q.
    fn leave(self, x: Self::Vector) -> Self::Vector;
    /// The same, and cheaper, for a result of `scale`.
    #[inline(always)]
    fn leave_scaled(self, x: Self::Vector) -> Self::Vector {
        self.reduce_once(x, Q)
    }
    /// x + y in the working form, without reduction.
    #[inline(always)]
    fn add_entered(self, x: Self::Vector, y: Self::Vector) -> Self::Vector {
        self.add(x, y)
    }
    /// x·w.
    fn scale(self, x: Self::Vector, w: Twiddle<Self::Vector>) -> Self::Vector;
    /// (x + y·w, x − y·w). `STAGE` counts from 0 to 10, and tells the kernel how large x can have grown.
    fn forward_butterfly<const STAGE: u32>(
        self,
        x: Self::Vector,
        y: Self::Vector,
        w: Twiddle<Self::Vector>,
    ) -> (Self::Vector, Self::Vector);
    /// (x + y, (x − y)·w). `STAGE` counts likewise, from inputs below Q.
    fn inverse_butterfly<const STAGE: u32>(
        self,
        x: Self::Vector,
        y: Self::Vector,
        w: Twiddle<Self::Vector>,
    ) -> (Self::Vector, Self::Vector);

    fn empty_sum(self) -> Self::Sum;
    /// Adds x·y. Either both are entered integers below 2Q, or one is an entered integer below Q and the
    /// other comes straight from a forward transform.
    fn multiply_add(self, sum: Self::Sum, x: Self::Vector, y: Self::Vector) -> Self::Sum;
    /// A sum of `terms` products plus an integer `addend` below 4Q, as an integer below Q.
    fn finish_sum(self, sum: Self::Sum, terms: usize, addend: Self::Vector) -> Self::Vector;
}
