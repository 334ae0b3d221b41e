use proptest::prelude::*;
use troupe_protocol::ActrId;
use troupe_protocol::wire::webrtc::IceCandidate;

use super::*;

fn assigned(is_offerer: bool, we_asked: bool, exchange: &str) -> Input {
    Input::Assigned { is_offerer, we_asked, exchange: exchange.into() }
}

fn offer(exchange: &str) -> Action {
    Action::Offer { exchange: exchange.into() }
}

fn actions(inputs: impl IntoIterator<Item = Input>) -> Vec<Action> {
    let (mut negotiation, now) = (Negotiation::default(), Instant::now());
    inputs.into_iter().filter_map(|input| negotiation.handle(input, now)).collect()
}

#[test]
fn two_dials_at_once_make_one_offer_in_either_order() {
    for we_first in [true, false] {
        let inputs = [Input::Dial, assigned(true, we_first, "a"), assigned(true, !we_first, "b")];
        assert_eq!(actions(inputs), [Action::AskForRoles, offer("a")]);
    }
}

#[test]
fn a_peer_that_asks_again_gets_a_new_offer_and_its_old_answer_is_ignored() {
    let answer = |exchange: &str| Input::Answer { exchange: exchange.into() };
    let inputs = [assigned(true, false, "a"), assigned(true, false, "b"), answer("a"), answer("b"), answer("b")];
    assert_eq!(actions(inputs), [offer("a"), offer("b"), Action::ApplyAnswer]);
}

#[test]
fn trouble_with_another_exchange_or_with_the_server_does_not_end_a_connecting_attempt() {
    let stale = || (Some("old".to_owned()), LinkError::Offline);
    let inputs = [
        Input::Offer { exchange: "new".into() },
        Input::Refused { exchange: stale().0, error: stale().1 },
        Input::Rejected { exchange: stale().0, error: stale().1 },
        Input::Undelivered(ErrorResponse::new(codes::SERVER_UNAVAILABLE, "away")),
    ];
    assert_eq!(actions(inputs), [Action::Answer]);
}

#[test]
fn ice_gets_longer_than_signaling_and_its_failure_is_told() {
    let (mut negotiation, start) = (Negotiation::default(), Instant::now());
    negotiation.handle(Input::Dial, start);
    assert_eq!(negotiation.deadline(), Some(start + Duration::from_secs(3)));
    negotiation.handle(Input::Offer { exchange: "a".into() }, start);
    assert_eq!(negotiation.handle(Input::Tick, start + Duration::from_secs(14)), None);
    let action = negotiation.handle(Input::Tick, start + Duration::from_secs(15));
    assert!(
        matches!(action, Some(Action::Fail { error: LinkError::TimedOut { .. }, tell: Tell::Peer(Some(id)) }) if id == "a")
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    /// Whatever happens, a caller is either failed or still has a deadline, and is never forgotten.
    #[test]
    fn a_dial_is_never_left_hanging(steps in prop::collection::vec((0..8, any::<[bool; 2]>(), "[ab]", 0..4u64), 0..30)) {
        let (mut negotiation, mut now, mut is_waiting) = (Negotiation::default(), Instant::now(), false);
        for (kind, [first, second], exchange, seconds) in steps {
            now += Duration::from_secs(seconds);
            is_waiting |= kind == 0;
            let input = match kind {
                0 => Input::Dial,
                1 | 2 => assigned(first, second, &exchange),
                3 => Input::Offer { exchange },
                4 => Input::Answer { exchange },
                5 => Input::Refused { exchange: first.then_some(exchange), error: LinkError::Offline },
                6 => Input::Rejected { exchange: Some(exchange), error: LinkError::Offline },
                _ => Input::Tick,
            };
            is_waiting &= !matches!(negotiation.handle(input, now), Some(Action::Fail { .. }));
            prop_assert_eq!(negotiation.is_dialled(), is_waiting);
            prop_assert!(!is_waiting || negotiation.deadline().is_some_and(|deadline| deadline <= now + CONNECT_TIMEOUT));
        }
    }
}

#[test]
fn a_lost_path_is_retried_and_given_up_25_s_after_the_peer_fell_silent() {
    let (timeout, silent) = (Duration::from_secs(25), Instant::now());
    let mut recovery = Recovery::new(timeout, silent);
    recovery.path_lost(silent + Recovery::lost_after(timeout));
    let mut steps = Vec::new();
    for second in 5..=25 {
        let now = silent + Duration::from_secs(second);
        steps.extend(recovery.tick(now).map(|step| (second, step)));
        if second == 10 {
            recovery.restarted(now);
            recovery.path_lost(now);
        }
    }
    let restarts = [5, 7, 9, 17, 19, 21, 23].map(|second| (second, Step::Restart));
    assert_eq!(steps, restarts.into_iter().chain([(25, Step::GiveUp)]).collect::<Vec<_>>());
    recovery.path_found();
    assert_eq!(recovery.deadline(), None);
}

#[test]
fn held_candidates_are_bounded_for_each_peer_and_expire() {
    let [quiet, noisy]: [ActrId; 2] = ["1@1/a:B:1", "3@1/a:B:1"].map(|id| id.parse().unwrap());
    let candidate = |line: usize| IceCandidate {
        candidate: line.to_string(),
        username_fragment: Some("u".into()),
        ..Default::default()
    };
    let (mut held, now) = (Candidates::default(), Instant::now());
    held.hold(&quiet, candidate(0), now);
    (0..5000).for_each(|line| held.hold(&noisy, candidate(line), now));
    assert_eq!(held.take(&noisy, "other", now), [""; 0]);
    assert_eq!(held.take(&noisy, "u", now).len(), 64);
    assert_eq!(held.take(&quiet, "u", now), ["0"]);
    held.hold(&quiet, candidate(1), now);
    assert_eq!(held.take(&quiet, "u", now + Duration::from_secs(10)), [""; 0]);
}
