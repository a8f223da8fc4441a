//! The minimum of a queue, at a constant cost for each value.

use std::collections::VecDeque;

#[derive(Default)]
pub(super) struct SlidingMin<T> {
    /// The values that no later one is less than, in their order.
    candidates: VecDeque<T>,
}

impl<T: Ord + Copy> SlidingMin<T> {
    pub fn push(&mut self, value: T) {
        while self.candidates.pop_back_if(|last| *last > value).is_some() {}
        self.candidates.push_back(value);
    }

    /// Takes the value that leaves the queue.
    pub fn pop(&mut self, oldest: T) {
        self.candidates.pop_front_if(|least| *least == oldest);
    }

    pub fn min(&self) -> Option<T> {
        self.candidates.front().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        /// `None` pops.
        #[test]
        fn is_the_minimum_of_the_queue(steps: Vec<Option<u8>>) {
            let (mut sliding, mut queue) = (SlidingMin::default(), VecDeque::new());
            for step in steps.into_iter().map(|step| step.map(|value| value % 8)) {
                match step {
                    Some(value) => sliding.push(*queue.push_back_mut(value)),
                    None => queue.pop_front().into_iter().for_each(|oldest| sliding.pop(oldest)),
                }
                proptest::prop_assert_eq!(sliding.min(), queue.iter().copied().min());
            }
        }
    }
}
