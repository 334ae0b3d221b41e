use std::path::Path;

use troupe_gpu_actor::devices::Readings;

use crate::stand_in::{Card, Driver};
use crate::{all_devices, with_driver};

const READINGS: [(&str, u64); 7] = [
    ("utilisation", 97),
    ("memory", 5 << 30),
    ("temperature", 83),
    ("power", 350_000),
    ("fan", 65),
    ("energy", 1 << 40),
    ("throttle", 64),
];

/// In the order of [`READINGS`].
fn figures(readings: &Readings) -> [Option<u64>; 7] {
    [
        readings.utilisation_percent.map(u64::from),
        readings.free_vram_bytes,
        readings.temperature_celsius.map(u64::from),
        readings.power_milliwatts.map(u64::from),
        readings.fan_percent.map(u64::from),
        readings.energy_millijoules,
        readings.throttled.map(|throttled| 64 * u64::from(throttled)),
    ]
}

/// So that the files that a card names by a relative path lie in a new folder.
fn enter_new_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(folder.path()).unwrap();
    folder
}

#[test]
fn each_reading_is_unsupported_in_turn_and_only_that_one_is_absent() {
    let card = READINGS.iter().fold(Card::new(1), |card, &(name, value)| card.reading(name, value));
    for lacking in READINGS.map(|(name, _)| name).into_iter().chain(["nothing"]) {
        with_driver("each_reading_is", Driver::Complete, &[card.clone().without(lacking)], || {
            let devices = all_devices();
            let readings = devices.readings(&devices.gpus()[0].uuid);
            assert_eq!(figures(&readings), READINGS.map(|(name, value)| (name != lacking).then_some(value)));
            assert!(!readings.lost);
        });
    }
}

#[test]
fn only_heat_the_brake_and_the_hardware_count_as_throttling() {
    let card = Card::new(1).readings_from(Path::new("readings"));
    with_driver("only_heat", Driver::Complete, std::slice::from_ref(&card), || {
        let (_folder, devices) = (enter_new_folder(), all_devices());
        let throttles = |bit: &u32| {
            std::fs::write("readings", format!("throttle={bit}")).unwrap();
            devices.readings(&card.uuid()).throttled.unwrap()
        };
        assert_eq!((0..12).map(|shift| 1 << shift).filter(throttles).collect::<Vec<_>>(), [8, 32, 64, 128]);
    });
}

#[test]
fn a_check_tells_broken_cards_from_those_that_are_only_unavailable() {
    let sign = Path::new("failed");
    let sound = [Card::new(1), Card::new(2).full(), Card::new(3).held(), Card::new(4).ancient()];
    let failing = [Card::new(5).lost_when(sign), Card::new(6).broken_when(sign)];
    let wrong = Card::new(7).miscomputing();
    with_driver(
        "a_check_tells",
        Driver::Complete,
        &[&sound[..], &failing, std::slice::from_ref(&wrong)].concat(),
        || {
            let (_folder, devices) = (enter_new_folder(), all_devices());
            let check = |card: &Card| devices.check(&card.uuid());
            sound.iter().chain(&failing).for_each(|card| assert_eq!(check(card), Ok(())));
            std::fs::write(sign, "").unwrap();
            for (card, why) in [
                (&failing[0], "off the bus"),
                (&failing[1], "CUDA error 999"),
                (&wrong, "computes hashes wrongly"),
                (&Card::new(9), "not a GPU of this worker"),
            ] {
                let error = check(card).unwrap_err();
                assert!(error.contains(why) && error.contains(&card.uuid()), "{error}");
            }
            assert_eq!(failing.each_ref().map(|card| devices.readings(&card.uuid()).lost), [true, false]);
            assert_eq!(check(&sound[0]), Ok(()));
        },
    );
}
