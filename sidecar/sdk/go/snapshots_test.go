package frappe

import (
	"errors"
	"io"
	"testing"

	"frappe.dev/sdk/frappev1"
)

func piece(data string) *frappev1.LoadSnapshotResponse {
	return &frappev1.LoadSnapshotResponse{Part: &frappev1.LoadSnapshotResponse_Data{Data: []byte(data)}}
}

func TestTheLastByteOfASnapshotIsReadOnlyIfTheDownloadEndsWell(t *testing.T) {
	for name, test := range map[string]struct {
		pieces []string
		end    error
		intact bool
	}{
		"whole":              {[]string{"ab", "", "cd", ""}, io.EOF, true},
		"short":              {[]string{"ab"}, io.EOF, false},
		"long":               {[]string{"ab", "cd", "e"}, io.EOF, false},
		"broken":             {[]string{"ab"}, errors.New("reset"), false},
		"damaged at the end": {[]string{"ab", "cd"}, errors.New("bad checksum"), false},
	} {
		reader := &downloader{length: 4, receive: func() (*frappev1.LoadSnapshotResponse, error) {
			if len(test.pieces) == 0 {
				return nil, test.end
			}
			next := test.pieces[0]
			test.pieces = test.pieces[1:]
			return piece(next), nil
		}}
		data := make([]byte, 4)
		_, err := io.ReadFull(reader, data)
		if test.intact != (string(data) == "abcd") || test.intact == errors.Is(err, errDownload) {
			t.Errorf("%s: read %q, with %v", name, data, err)
		}
	}
}
