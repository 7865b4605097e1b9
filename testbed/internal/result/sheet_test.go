package result

import (
	"bytes"
	"math"
	"testing"
)

func TestEstimateOf(t *testing.T) {
	// The deviation is 1, and Student's t for 2 degrees of freedom is 4.303.
	if got := EstimateOf([]float64{1, 2, 3}); got.Mean != 2 || math.Abs(got.CI95-4.303/math.Sqrt(3)) > 1e-3 {
		t.Errorf("got %+v", got)
	}
	if got := EstimateOf([]float64{7}); got.Mean != 7 || !math.IsNaN(got.CI95) {
		t.Errorf("one value gave %+v", got)
	}
}

func TestTextIsNeverAFormula(t *testing.T) {
	if got, want := string(EncodeCSV([][]string{{"=1+1", "-2", "@x", "a,b"}})), "'=1+1,-2,'@x,\"a,b\"\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzSheet(f *testing.F) {
	f.Add([]byte("time_s,a\n1,\n2,0.5\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := parseSheet(data)
		if err != nil || len(first.Columns) < 2 {
			return
		}
		if second, err := parseSheet(first.CSV()); err != nil || !bytes.Equal(Sheet{Rows: first.Rows}.CSV(), Sheet{Rows: second.Rows}.CSV()) {
			t.Errorf("%q reads back as %v, %v", data, second, err)
		}
	})
}
