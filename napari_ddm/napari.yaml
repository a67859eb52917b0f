# Written by `make manifest`.
name: napari-ddm
display_name: Restore and Count
categories:
- Image Processing
- IO
- Measurement
- Segmentation
contributions:
  commands:
  - id: napari-ddm.workflow
    title: Workflow
    python_name: napari_ddm.gui.workflow.dock:WorkflowWidget
  - id: napari-ddm.denoise
    title: Denoise
    python_name: napari_ddm.gui.widgets:HessianL2Widget
  - id: napari-ddm.deconvolution
    title: Deconvolve
    python_name: napari_ddm.gui.widgets:DeconvolutionWidget
  - id: napari-ddm.hot_pixels
    title: Remove hot pixels
    python_name: napari_ddm.gui.widgets:HotPixelsWidget
  - id: napari-ddm.background
    title: Subtract background
    python_name: napari_ddm.gui.widgets:BackgroundWidget
  - id: napari-ddm.inpainting
    title: Fill in (inpainting)
    python_name: napari_ddm.gui.widgets:InpaintingWidget
  - id: napari-ddm.objects
    title: Find objects
    python_name: napari_ddm.gui.widgets:ObjectsWidget
  - id: napari-ddm.measure
    title: Measure objects
    python_name: napari_ddm.gui.measure_widget:MeasureWidget
  - id: napari-ddm.folder
    title: Apply to folder
    python_name: napari_ddm.gui.folder_widget:FolderWidget
  - id: napari-ddm.rof
    title: Denoise (ROF)
    python_name: napari_ddm.gui.widgets:ROFWidget
  - id: napari-ddm.hessian_l2
    title: Denoise (Hessian)
    python_name: napari_ddm.gui.widgets:HessianL2Widget
  - id: napari-ddm.poisson
    title: Denoise (Poisson)
    python_name: napari_ddm.gui.widgets:PoissonWidget
  - id: napari-ddm.tv_l1
    title: Despeckle (TV-L1)
    python_name: napari_ddm.gui.widgets:TVL1Widget
  - id: napari-ddm.hessian_l1
    title: Despeckle (Hessian-L1)
    python_name: napari_ddm.gui.widgets:HessianL1Widget
  - id: napari-ddm.chan_vese
    title: Segment (Chan-Vese)
    python_name: napari_ddm.gui.widgets:ChanVeseWidget
  - id: napari-ddm.noisy_cells
    title: Noisy cells in 3D (to denoise)
    python_name: napari_ddm.gui.samples:noisy_cells
  - id: napari-ddm.noisy_camera
    title: Noisy camera (for ROF)
    python_name: napari_ddm.gui.samples:noisy_camera
  - id: napari-ddm.noisy_filaments
    title: Noisy filaments (for Hessian)
    python_name: napari_ddm.gui.samples:noisy_filaments
  - id: napari-ddm.dim_spots
    title: Dim spots (few photons)
    python_name: napari_ddm.gui.samples:dim_spots
  - id: napari-ddm.blurred_filaments
    title: Blurred filaments in 3D (to deconvolve)
    python_name: napari_ddm.gui.samples:blurred_filaments
  - id: napari-ddm.speckled_nuclei
    title: Speckled nuclei (to despeckle)
    python_name: napari_ddm.gui.samples:speckled_nuclei
  - id: napari-ddm.scratched_nuclei
    title: Scratched nuclei (to fill in)
    python_name: napari_ddm.gui.samples:scratched_nuclei
  - id: napari-ddm.noisy_nuclei
    title: Noisy nuclei (to segment)
    python_name: napari_ddm.gui.samples:noisy_nuclei
  - id: napari-ddm.read
    title: Open lazily, with axes and calibration
    python_name: napari_ddm.gui.reader:reader_for
  - id: napari-ddm.write_images
    title: Save images with calibration
    python_name: napari_ddm.gui.writer:write_images
  - id: napari-ddm.write_labels
    title: Save labels with calibration
    python_name: napari_ddm.gui.writer:write_labels
  readers:
  - command: napari-ddm.read
    accepts_directories: true
    filename_patterns:
    - '*.tif'
    - '*.tiff'
    - '*.btf'
    - '*.tf2'
    - '*.tf8'
    - '*.lsm'
    - '*.stk'
    - '*.svs'
    - '*.ndpi'
    - '*.qptiff'
    - '*.scn'
    - '*.bif'
    - '*.nd2'
    - '*.czi'
    - '*.lif'
    - '*.oib'
    - '*.oif'
    - '*.ims'
    - '*.dv'
    - '*.r3d'
    - '*.mrc'
    - '*.mrcs'
    - '*.map'
    - '*.rec'
    - '*.st'
    - '*.ali'
    - '*.companion.ome'
    - '*.index'
    - '*.zarr'
    - '*.zarr.zip'
    - '*.ozx'
  writers:
  - command: napari-ddm.write_images
    layer_types:
    - image+
    filename_extensions:
    - .tif
    - .ome.tif
    - .ome.zarr
    display_name: images with calibration
  - command: napari-ddm.write_labels
    layer_types:
    - labels
    filename_extensions:
    - .tif
    - .ome.tif
    - .ome.zarr
    display_name: labels with calibration
  widgets:
  - command: napari-ddm.workflow
    display_name: Workflow
  - command: napari-ddm.denoise
    display_name: Denoise
  - command: napari-ddm.deconvolution
    display_name: Deconvolve
  - command: napari-ddm.hot_pixels
    display_name: Remove hot pixels
  - command: napari-ddm.background
    display_name: Subtract background
  - command: napari-ddm.inpainting
    display_name: Fill in (inpainting)
  - command: napari-ddm.objects
    display_name: Find objects
  - command: napari-ddm.measure
    display_name: Measure objects
  - command: napari-ddm.folder
    display_name: Apply to folder
  - command: napari-ddm.rof
    display_name: Denoise (ROF)
  - command: napari-ddm.hessian_l2
    display_name: Denoise (Hessian)
  - command: napari-ddm.poisson
    display_name: Denoise (Poisson)
  - command: napari-ddm.tv_l1
    display_name: Despeckle (TV-L1)
  - command: napari-ddm.hessian_l1
    display_name: Despeckle (Hessian-L1)
  - command: napari-ddm.chan_vese
    display_name: Segment (Chan-Vese)
  menus:
    napari/layers/filter:
    - command: napari-ddm.workflow
    - command: napari-ddm.folder
    - submenu: single_filter
    napari/layers/segment:
    - command: napari-ddm.workflow
    - submenu: single_segment
    napari/layers/measure:
    - command: napari-ddm.workflow
    - command: napari-ddm.measure
    single_filter:
    - command: napari-ddm.denoise
    - command: napari-ddm.deconvolution
    - command: napari-ddm.hot_pixels
    - command: napari-ddm.background
    - command: napari-ddm.inpainting
    - command: napari-ddm.rof
    - command: napari-ddm.hessian_l2
    - command: napari-ddm.poisson
    - command: napari-ddm.tv_l1
    - command: napari-ddm.hessian_l1
    single_segment:
    - command: napari-ddm.objects
    - command: napari-ddm.chan_vese
  submenus:
  - id: single_filter
    label: Single steps
  - id: single_segment
    label: Single steps
  sample_data:
  - command: napari-ddm.noisy_cells
    key: noisy_cells
    display_name: Noisy cells in 3D (to denoise)
  - command: napari-ddm.noisy_camera
    key: noisy_camera
    display_name: Noisy camera (for ROF)
  - command: napari-ddm.noisy_filaments
    key: noisy_filaments
    display_name: Noisy filaments (for Hessian)
  - command: napari-ddm.dim_spots
    key: dim_spots
    display_name: Dim spots (few photons)
  - command: napari-ddm.blurred_filaments
    key: blurred_filaments
    display_name: Blurred filaments in 3D (to deconvolve)
  - command: napari-ddm.speckled_nuclei
    key: speckled_nuclei
    display_name: Speckled nuclei (to despeckle)
  - command: napari-ddm.scratched_nuclei
    key: scratched_nuclei
    display_name: Scratched nuclei (to fill in)
  - command: napari-ddm.noisy_nuclei
    key: noisy_nuclei
    display_name: Noisy nuclei (to segment)
