package sim

import "testing"

func TestProxiesAskForHostsThatDoNot(t *testing.T) {
	for _, admission := range []string{"load", "intserv"} {
		for fate, loss := range map[string]float64{"drop": 1, "best-effort": 0.38} {
			s := run(t, "one-link", "duration=60s", "warmup=0s", "control.admission="+admission, "control.threshold=0.85",
				`traffic={early={from="alice", to="bob", admit="proxy", rate="1Mbit", packet=1000, count=8, every="0.2s"}, `+
					`late={from="alice", to="bob", admit="proxy", rate="3.2Mbit", packet=1000, start="5s", retry="1h", refused="`+fate+`"}}`)
			early, late := s.traffic("early"), s.traffic("late")
			if early.Admitted != 8 || early.Blocked != 0 || early.Loss != 0 || late.Admitted != 0 || late.Blocked != 1 {
				t.Errorf("%s, %s: %+v, %+v", admission, fate, early, late)
			}
			near(t, admission+": the loss of a refused flow with "+fate, late.Loss, loss, 0.03)
		}
	}
}
