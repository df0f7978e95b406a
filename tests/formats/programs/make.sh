#!/usr/bin/env bash
# Writes the files in this folder with AFNI and Connectome Workbench, and what those programs read in them.
set -euo pipefail
cd "$(dirname "$0")"
export AFNI_COMPRESSOR=NONE AFNI_HISTORY_NAME=himce
work=$(mktemp -d)
3dcalc -a jRandomDataset:5,4,3,1 -expr 'i + 10*j - 7.5*k' -datum float -prefix "$work/float"
3dcalc -a "$work/float+orig" -expr 'a / 7' -datum short -fscale -prefix "$work/short"
3dcalc -a "$work/float+orig" -expr 'step(a)' -datum byte -nscale -prefix "$work/byte"
3dbucket -prefix "$work/bucket" "$work/byte+orig" "$work/float+orig" "$work/short+orig"
3drefit -relabel_all_str 'mask faces#0_Coef faces#0_Tstat' -view tlrc -space MNI -orient LPI -denote "$work/bucket+orig"
# 3dmaskdump misreads a bucket of mixed types, but not its sub-bricks one by one.
3dmaskdump -xyz "$work"/bucket+tlrc'['{0,1,2}']' > bucket.txt
cp "$work"/bucket+tlrc.* .

wb_command -surface-create-sphere 42 "$work/L.surf.gii"
wb_command -surface-coordinates-to-metric "$work/L.surf.gii" "$work/xyz.func.gii"
wb_command -metric-math 'x' "$work/x.func.gii" -var x "$work/xyz.func.gii" -column 1
wb_command -metric-math 'x > -40' "$work/roi.func.gii" -var x "$work/x.func.gii"
wb_command -disable-provenance -cifti-create-dense-scalar dense.dscalar.nii \
    -left-metric "$work/x.func.gii" -roi-left "$work/roi.func.gii" -right-metric "$work/x.func.gii"
wb_command -cifti-export-dense-mapping dense.dscalar.nii COLUMN -surface CORTEX_RIGHT right.txt
