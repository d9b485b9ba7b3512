use super::*;

const VICTIM: Target = Target::Credential(1);
const DECOY: Target = Target::Credential(2);

async fn begin(throttle: &Arc<Throttle>, host: u8, username: &str) -> Result<Attempt, Refusal> {
    let source = Source::of([127, 0, 0, host].into());
    throttle.begin(source, &username.into(), &[], &Limits::default()).await
}

async fn guess(throttle: &Arc<Throttle>, times: usize) {
    for _ in 0..times {
        begin(throttle, 1, "u").await.unwrap().miss(Target::Password);
    }
}

#[tokio::test(start_paused = true)]
async fn ten_wrong_guesses_hold_for_five_minutes_from_the_first() {
    let throttle = Throttle::new();
    guess(&throttle, 1).await;
    tokio::time::advance(Duration::from_secs(100)).await;
    guess(&throttle, 9).await;
    assert!(matches!(begin(&throttle, 1, "u").await, Err(Refusal::Throttled(201))));
    for (source, username, suspicion) in [(2, "u", 10), (1, "v", 10), (2, "v", 0)] {
        assert_eq!(begin(&throttle, source, username).await.unwrap().suspicion(), suspicion);
    }

    tokio::time::advance(Duration::from_secs(200)).await;
    guess(&throttle, 1).await;
    assert!(begin(&throttle, 1, "u").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn guesses_at_once_get_no_more_checks_than_guesses_in_turn() {
    let throttle = Throttle::new();
    guess(&throttle, 9).await;
    for was_right in [true, false] {
        let last = begin(&throttle, 1, "u").await.unwrap();
        let mut next = std::pin::pin!(begin(&throttle, 1, "u"));
        assert!(tokio::time::timeout(Duration::from_secs(9), &mut next).await.is_err());
        if was_right {
            last.hit(VICTIM)
        } else {
            last.miss(VICTIM)
        }
        drop(last);
        assert_eq!(next.await.is_ok(), was_right);
    }
}

#[tokio::test]
async fn an_owner_under_attack_is_far_less_suspect_than_any_who_have_guessed() {
    let throttle = Throttle::new();
    for source in 1..=100 {
        begin(&throttle, source, "u").await.unwrap().miss(VICTIM);
    }
    let owner = begin(&throttle, 200, "u").await.unwrap().suspicion();
    assert!(begin(&throttle, 1, "u").await.unwrap().suspicion() > 1000 * owner);
}

#[tokio::test(start_paused = true)]
async fn a_hit_leaves_each_miss_counting_against_the_credential_that_was_tried() {
    let throttle = Throttle::new();
    guess(&throttle, 4).await;
    for _ in 0..6 {
        let attempt = begin(&throttle, 1, "u").await.unwrap();
        attempt.allows(VICTIM).unwrap();
        attempt.miss(VICTIM);
        attempt.hit(DECOY);
    }
    let attempt = begin(&throttle, 1, "u").await.unwrap();
    assert!(matches!(attempt.allows(VICTIM), Err(Refusal::Throttled(301))));
    attempt.allows(DECOY).unwrap();
}

#[tokio::test(start_paused = true)]
async fn behind_hundreds_of_guesses_a_first_try_is_still_checked() {
    let throttle = Throttle::new();
    let guess = async |number: usize| {
        let attempt = begin(&throttle, 1, &(number % 80).to_string()).await;
        attempt.map(|attempt| attempt.miss(VICTIM)).is_ok()
    };
    let guesses = futures_util::future::join_all((0..400).map(guess));
    let honest = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        begin(&throttle, 1, "honest").await.map(drop)
    };
    let (checked, honest) = tokio::join!(guesses, honest);
    honest.unwrap();
    assert!(checked.into_iter().filter(|was_checked| *was_checked).count() <= 60 + 60 + 20);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_guesses_at_many_usernames_is_slowed_and_still_served() {
    let (throttle, start) = (Throttle::new(), Instant::now());
    for _ in 0..500 {
        begin(&throttle, 1, "honest").await.unwrap().hit(VICTIM);
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
    for user in 0..500 {
        begin(&throttle, 1, &user.to_string()).await.unwrap().miss(VICTIM);
    }
    assert_eq!(start.elapsed().as_secs(), 440);
    for (host, elapsed) in [(2, 440), (1, 441), (1, 441)] {
        begin(&throttle, host, "honest").await.unwrap().hit(VICTIM);
        assert_eq!(start.elapsed().as_secs(), elapsed);
    }
}
