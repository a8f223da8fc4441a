//! Records that wait to be written. Once it has grown, the queue allocates nothing.

use std::collections::VecDeque;
use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amount {
    pub records: u64,
    pub bytes: u64,
}

impl Amount {
    pub(super) fn of(record: &[u8]) -> Self {
        Self { records: 1, bytes: record.len() as u64 }
    }

    /// As in "1 line" and "2 lines".
    pub fn count_as(self, noun: &str) -> String {
        format!("{} {noun}{}", self.records, if self.records == 1 { "" } else { "s" })
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.records += other.records;
        self.bytes += other.bytes;
    }
}

#[derive(Default)]
pub(super) struct Queue {
    bytes: VecDeque<u8>,
    sizes: VecDeque<usize>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.sizes.is_empty()
    }

    pub fn amount(&self) -> Amount {
        Amount { records: self.sizes.len() as u64, bytes: self.bytes.len() as u64 }
    }

    pub fn push(&mut self, record: &[u8]) {
        self.bytes.extend(record);
        self.sizes.push_back(record.len());
    }

    /// Copies the first record, and as many more as fit in `max_size`. Returns how many they are.
    pub fn copy_batch(&self, max_size: usize, batch: &mut Vec<u8>) -> u64 {
        let mut size = 0;
        let mut records = 0;
        while let Some(next) =
            self.sizes.get(records).filter(|&next| records == 0 || size + next <= max_size)
        {
            size += next;
            records += 1;
        }
        let (front, back) = self.bytes.as_slices();
        let in_front = size.min(front.len());
        front[..in_front].clone_into(batch);
        batch.extend(&back[..size - in_front]);
        records as u64
    }

    /// The first may be being written.
    pub fn keep_only_first(&mut self) {
        self.sizes.truncate(1);
        self.bytes.truncate(self.sizes.iter().sum());
    }

    pub fn remove(&mut self, records: u64) {
        let size: usize = self.sizes.drain(..records as usize).sum();
        self.bytes.drain(..size);
    }
}
