from tests.faults.trial import CALM_READS, MUST_BE_ZERO, run_trial


def test_each_kind_of_fault_loses_nothing(dynrep, tmp_path, kafka, mosquitto, postgres):
    result = run_trial(dynrep, tmp_path, kafka, mosquitto, postgres, faults=12, seed=1)
    assert len(result["kinds"]) == 9
    assert min(result["commands"].values()) > 50
    assert result["answers"]["current"] > CALM_READS + 100
    assert result["s3_requests"] > 100
    assert {key: result[key] for key in MUST_BE_ZERO} == dict.fromkeys(MUST_BE_ZERO, 0)
