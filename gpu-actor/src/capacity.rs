//! Admission: which slots and GPUs are held, and the power reserve that follows.

use bytesize::ByteSize;

/// The top of actr's scale.
const FULL_RESERVE: f32 = 5.0;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Card {
    pub(crate) vram_bytes: Option<u64>,
    pub(crate) utilisation_percent: Option<u32>,
    pub(crate) held: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Capacity {
    pub(crate) slots: u32,
    running: u32,
    /// In the order of the worker's devices.
    pub(crate) cards: Vec<Card>,
    pub(crate) draining: bool,
}

impl Capacity {
    pub(crate) fn new(slots: u32, cards: Vec<Card>) -> Self {
        Self { slots, running: 0, cards, draining: false }
    }

    pub(crate) fn free_slots(&self) -> u32 {
        if self.draining { 0 } else { self.slots - self.running }
    }

    /// The share of free slots, and up to half less for GPUs that are busy, which they may be with others' work.
    pub(crate) fn power_reserve(&self) -> f32 {
        let readings: Vec<_> = self.cards.iter().filter_map(|card| card.utilisation_percent).collect();
        let utilisation = readings.iter().map(|&percent| percent.min(100)).sum::<u32>() as f32 / 100.0;
        let idle = 1.0 - 0.5 * utilisation / readings.len().max(1) as f32;
        (100.0 * FULL_RESERVE * idle * self.free_slots() as f32 / self.slots as f32).round() / 100.0
    }

    /// Takes a slot and `gpus` cards, the smallest that will do, or says why not.
    pub(crate) fn admit(&mut self, gpus: usize, min_vram: u64) -> Result<Vec<usize>, String> {
        let is_large = |card: &Card| min_vram == 0 || card.vram_bytes.is_some_and(|bytes| bytes >= min_vram);
        let mut fitting: Vec<_> = (0..self.cards.len()).filter(|&index| is_large(&self.cards[index])).collect();
        if self.draining {
            return Err("it is shutting down".into());
        } else if self.cards.len() < gpus {
            return Err(format!("it has {} GPUs, and the job needs {gpus}", self.cards.len()));
        } else if fitting.len() < gpus {
            let (fitting, size) = (fitting.len(), ByteSize(min_vram).display().si());
            return Err(format!("{fitting} of its GPUs have {size} of VRAM, and the job needs {gpus}"));
        } else if self.free_slots() == 0 {
            return Err(format!("it is busy, with all {} of its slots in use; try again later", self.slots));
        }
        fitting.retain(|&index| !self.cards[index].held);
        if fitting.len() < gpus {
            return Err(format!(
                "it is busy, with {} fitting GPUs free of {gpus} needed; try again later",
                fitting.len()
            ));
        }
        fitting.sort_by_key(|&index| (self.cards[index].vram_bytes, self.cards[index].utilisation_percent));
        fitting.truncate(gpus);
        fitting.iter().for_each(|&index| self.cards[index].held = true);
        self.running += 1;
        Ok(fitting)
    }

    pub(crate) fn release(&mut self, cards: &[usize]) {
        cards.iter().for_each(|&index| self.cards[index].held = false);
        self.running -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn card(gigabytes: u64) -> Card {
        Card { vram_bytes: Some(gigabytes * 1_000_000_000), ..Card::default() }
    }

    #[test]
    fn the_reserve_falls_with_held_slots_and_busy_cards() {
        let mut capacity = Capacity::new(2, vec![card(8)]);
        assert_eq!(capacity.power_reserve(), 5.0);
        let held = capacity.admit(1, 0).unwrap();
        assert_eq!(capacity.power_reserve(), 2.5);
        capacity.release(&held);
        capacity.cards[0].utilisation_percent = Some(100);
        assert_eq!(capacity.power_reserve(), 2.5);
        capacity.draining = true;
        assert_eq!(capacity.power_reserve(), 0.0);
    }

    #[test]
    fn a_job_gets_the_smallest_free_card_that_will_do() {
        let mut capacity = Capacity::new(3, vec![card(80), card(8), card(24)]);
        assert_eq!(capacity.admit(1, 12_000_000_000), Ok(vec![2]));
        assert_eq!(capacity.admit(1, 12_000_000_000), Ok(vec![0]));
        assert!(capacity.admit(1, 12_000_000_000).unwrap_err().contains("busy"));
    }

    #[test]
    fn each_refusal_names_its_cause() {
        let mut capacity = Capacity::new(1, vec![card(8), Card::default()]);
        assert_eq!(capacity.admit(3, 0).unwrap_err(), "it has 2 GPUs, and the job needs 3");
        assert!(capacity.admit(2, 1_000_000_000).unwrap_err().starts_with("1 of its GPUs have 1.0 GB"));
        capacity.admit(0, 0).unwrap();
        assert!(capacity.admit(0, 0).unwrap_err().contains("slots in use"));
    }
}
